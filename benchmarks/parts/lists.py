"""Combining two cached lists against Redis's sorted sets, and what a large purge costs other writes.

The two lists share half of their ids, and each side returns the whole result in one reply. Redis also sorts
the result by score, while tao gives the order of the list that it walked. During the purge, one client
keeps writing to the same slot.
"""

import random
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from statistics import median

from benchmarks.figures import Findings, middle, ratios, spread
from benchmarks.measuring.meters import MIB, WrongReply, resident_bytes
from benchmarks.parts.cached_calls import CachedRead, time_scores
from benchmarks.parts.calls import Servers
from benchmarks.parts.failover import percentile, repeating
from benchmarks.systems.lookaside import list_key
from benchmarks.systems.servers import ASSOC_TYPE, Lab, RedisServer, connect, edge_writes, store
from tests.support.raw import idl

EDGES = 1000
PURGED_EDGES = 1_000_000
PURGED_ID = 1


@dataclass(frozen=True)
class Pair:
    """Two lists, newest first, that share half of their ids."""

    lists: dict[int, list[int]]

    @classmethod
    def make(cls, number: int) -> "Pair":
        seeded = random.Random(number)
        ids = seeded.sample(range(1, 2**62), EDGES * 3 // 2)
        return cls(
            {
                2 * number: seeded.sample(ids[:EDGES], EDGES),
                2 * number + 1: seeded.sample(ids[-EDGES:], EDGES),
            }
        )

    def combined(self, command: str) -> CachedRead:
        (one, other), (first, second) = (
            self.lists.values(),
            (idl().ListId(ASSOC_TYPE, id_) for id_ in self.lists),
        )
        ours, theirs = Counter(time_scores(one)), Counter(time_scores(other))
        summed, shared = ours + theirs, set(one) & set(other)
        groups, to_ids, scores = {
            "ZINTER": (
                ([first, second], [], []),
                [each for each in one if each in shared],
                {member: summed[member] for member in ours.keys() & theirs},
            ),
            "ZUNION": (
                ([], [first, second], []),
                one + [each for each in other if each not in shared],
                summed,
            ),
            "ZDIFF": (
                ([first], [], [second]),
                [each for each in one if each not in shared],
                {member: ours[member] for member in ours.keys() - theirs},
            ),
        }[command]
        request = idl().ReadRequest([idl().Query(combine=idl().CombineQuery(*groups, 2 * EDGES + 1))])
        return CachedRead(
            "readBatch",
            (request,),
            idl().ReadReply([idl().QueryResult(toIds=to_ids)], False),
            [command.encode(), b"2", *(list_key(ASSOC_TYPE, id_) for id_ in self.lists)],
            sorted(scores, key=lambda member: (scores[member], member)),
        )


def compare_combinations(lab: Lab, findings: Findings) -> None:
    pairs, rows = [Pair.make(number) for number in range(lab.sized(20, least=2))], []
    with lab.node() as node, ExitStack() as stack:
        baselines = [stack.enter_context(RedisServer(each)) for each in lab.baselines]
        for from_id, to_ids in (each for pair in pairs for each in pair.lists.items()):
            store(node, edge_writes(from_id, to_ids))
            for baseline in baselines:
                with baseline.connect() as client:
                    client.zadd(list_key(ASSOC_TYPE, from_id), time_scores(to_ids))
        for command in ("ZINTER", "ZUNION", "ZDIFF"):
            sides = Servers(lab, node, baselines, pairs).against_baselines(
                partial(Pair.combined, command=command), 1
            )
            ours, *theirs = sides.values()
            measured = min((ratios(ours, each, "per_cpu_second") for each in theirs), key=median)
            findings.at_least(f"combine of two lists of {EDGES:,}, times the faster {command}", measured, 1)
            rows.append(
                [
                    command,
                    spread(measured, ".2f"),
                    *(middle(each, "per_cpu_second") for each in sides.values()),
                ]
            )
    findings.table(["Calls per server CPU second, as", "Ratio", *sides], rows)


def measure_purge(lab: Lab, findings: Findings) -> None:
    edges, resident = lab.sized(PURGED_EDGES, least=2000), []
    with lab.node() as node, connect(node) as purger, connect(node) as writer:
        store(node, edge_writes(PURGED_ID, range(edges)))
        # To an id in the purged one's slot, whose writes must take turns with the purge.
        neighbour = writer.add_object(1, {}, near_id=PURGED_ID)
        with repeating(lambda: writer.add_assoc(ASSOC_TYPE, neighbour, 1)) as writes:
            began = time.monotonic()
            removed = purger.purge(
                PURGED_ID, progress=lambda _: resident.append(resident_bytes(node.pid) / MIB)
            )
            took_s = time.monotonic() - began
        if removed != edges or purger.assoc_types(PURGED_ID) or not all(each[2] for each in writes):
            raise WrongReply(f"the purge removed {removed} of {edges} edges, or failed another write")
    waits = [ended - started for started, ended, _ in writes]
    findings.table(
        ["Edges purged", "Seconds", "Other writes", "Their p99, ms", "Node's MiB: first step; most"],
        [
            [
                f"{edges:,}",
                f"{took_s:.0f}",
                f"{len(waits):,}",
                f"{1000 * percentile(waits, 99):.0f}",
                f"{resident[0]:.0f}; {max(resident):.0f}",
            ]
        ],
    )
    findings.at_most("Seconds that another write waits during a purge, at worst", [max(waits)], 1)
    findings.at_most(
        "Node's memory during a purge, times that after its first step", [max(resident) / resident[0]], 1.1
    )


def run(lab: Lab) -> Findings:
    findings = Findings()
    compare_combinations(lab, findings)
    measure_purge(lab, findings)
    return findings
