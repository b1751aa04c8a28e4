"""How long moves take, and what the move of a list of a million edges costs the calls around it."""

import random
import time
from contextlib import ExitStack
from itertools import chain, count

from benchmarks.figures import Findings, spread
from benchmarks.measuring.meters import MIB, WrongReply, resident_bytes
from benchmarks.parts.failover import Timing, percentile, repeating
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, edge_writes, store
from tao.model.slots import SLOT_COUNT, slot_of
from tests.support import MySQLServer
from tests.support.cluster import Cluster

SMALL_LISTS = range(1, 1001)
TO_IDS = list(range(10))
LARGE_IDS = (1_000_001, 1_000_002)


def move(cluster: Cluster, noun: str, target: str, first: int, last: int) -> float:
    """Seconds, with the start of the command."""
    began = time.monotonic()
    cluster.tao(noun, "move", "--to", target, "--slots", f"{first}-{last}", "--yes", timeout=3600)
    return time.monotonic() - began


def move_half(cluster: Cluster, noun: str, names: tuple[str, str], rounds: int) -> list[float]:
    """There and back in turn, ending where they began."""
    return [move(cluster, noun, name, 0, SLOT_COUNT // 2 - 1) for name in names[::-1] * ((rounds + 1) // 2)]


def move_large_list(cluster: Cluster, from_id: int, edges: int) -> dict[str, float]:
    leader = cluster.leader()
    store(leader, edge_writes(from_id, range(edges)))
    leader.restart()  # Or the move would reuse the memory that loading took, and seem to need none.
    cluster.settle()
    new_ids, memory = count(edges), []
    with connect(leader) as client, ExitStack() as stack:

        def read(lists: range = SMALL_LISTS, *, strong: bool = False) -> bool:
            return client.list_assoc(ASSOC_TYPE, random.choice(lists), 0, 10, strong=strong) == TO_IDS

        def weigh() -> bool:
            memory.append(resident_bytes(leader.pid))
            return True

        for small in SMALL_LISTS:
            read(range(small, small + 1))
        writer = stack.enter_context(connect(leader))
        writes = stack.enter_context(repeating(lambda: writer.add_assoc(ASSOC_TYPE, from_id, next(new_ids))))
        cached = stack.enter_context(repeating(read))
        strong = stack.enter_context(repeating(lambda: read(strong=True), 0.01))
        stack.enter_context(repeating(weigh, 0.05))
        time.sleep(3)  # The same load without a move, to compare with.
        began, resting = time.monotonic(), memory[-1]
        seconds = move(cluster, "db", "db1", slot_of(from_id), slot_of(from_id))
        stack.close()
        if not all(succeeded for *_, succeeded in writes + cached + strong):
            raise WrongReply("a call failed, or gave a wrong answer, during the move")
        if (found := client.get_assoc_count(ASSOC_TYPE, from_id, strong=True)) != edges + len(writes):
            raise WrongReply(f"the list has {found} edges, not {edges + len(writes)}")

    def p99_ms(timings: list[Timing], *, during: bool) -> float:
        return 1000 * percentile([end - start for start, end, _ in timings if (end > began) == during], 99)

    return {
        "Seconds": seconds,
        "Rows per second": edges / seconds,
        "Writes meanwhile": sum(end > began for _, end, _ in writes),
        "Longest write, ms": 1000 * max(end - start for start, end, _ in writes),
        "Other lists' cached reads, p99 ms, before": p99_ms(cached, during=False),
        "Other lists' cached reads, p99 ms, during": p99_ms(cached, during=True),
        "Other lists' strong reads, p99 ms, before": p99_ms(strong, during=False),
        "Other lists' strong reads, p99 ms, during": p99_ms(strong, during=True),
        "Leader's memory before, MiB": resting / MIB,
        "Leader's peak memory, MiB": max(memory) / MIB,
    }


def run(lab: Lab) -> Findings:
    findings = Findings()
    with lab.database() as url, MySQLServer(*lab.mysql.options) as second, Cluster(url, nodes=1) as cluster:
        store(cluster.leader(), chain.from_iterable(edge_writes(each, TO_IDS) for each in SMALL_LISTS))
        cluster.tao("db", "add", "db1", second.create_database())
        cluster.tao("shard", "add", "s1")
        cluster.add_nodes("s1")
        cluster.settle()
        rows = []
        for noun, tier, names in (("shard", "shards", ("s0", "s1")), ("db", "databases", ("db0", "db1"))):
            seconds = move_half(cluster, noun, names, lab.rounds)
            rows.append([f"Between {tier}", spread(seconds, ".1f")])
            findings.at_most(f"Seconds to move half of the slots between {tier}", seconds, 10, ".1f")
        findings.table([f"Half of the slots, of {len(SMALL_LISTS) * len(TO_IDS):,} edges", "Seconds"], rows)

        sizes = lab.sized(100_000), lab.sized(1_000_000)
        small, large = (move_large_list(cluster, *each) for each in zip(LARGE_IDS, sizes, strict=True))
        cluster.tao("check", timeout=3600)
    findings.table(
        ["One list, moved once while it is written", *(f"{size:,} edges" for size in sizes)],
        [[name, f"{small[name]:,.1f}", f"{large[name]:,.1f}"] for name in large],
    )
    longest, peak = "Longest write, ms", "Leader's peak memory, MiB"
    findings.at_most(f"Longest write in ms as {sizes[1]:,} edges move", [large[longest]], 1000, ",.0f")
    findings.at_most(
        "Peak memory in a move, to that for a tenth of the edges", [large[peak] / small[peak]], 1.2
    )
    return findings
