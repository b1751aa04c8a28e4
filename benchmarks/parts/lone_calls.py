"""The time of a miss and of a write with nothing else under way, against going straight to MySQL.

The baselines are one SELECT of the page, and one transaction that inserts the edge and updates its list's
count. Neither updates a cache.
"""

import random
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice

from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.measuring.workers import Script, run_scripts
from benchmarks.systems.lookaside import Tables, Uncached
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, edge_writes, store
from benchmarks.systems.workloads import PAGE, Graph

_ROUNDS_FACTOR = 3  # Many short rounds, because a machine's speed drifts from one second to the next.
MISS, WRITE, CACHED_WRITE = "listAssoc that misses", "addAssoc", "addAssoc to a cached list"


def run(lab: Lab) -> Findings:
    calls, rounds, seeded = (
        lab.sized(400, least=10),
        lab.rounds * (1 if lab.is_trial else _ROUNDS_FACTOR),
        random.Random(0),
    )
    lists = Graph(2 * calls * rounds, []).lists()
    read, unread = list(islice(lists, calls * rounds)), list(islice(lists, calls * rounds, None))

    def scripts(steps: list) -> list[Script]:
        return [steps[start : start + calls] for start in range(0, len(steps), calls)]

    def additions(ids: list[int]) -> list[Script]:
        return scripts([("add_assoc", (ASSOC_TYPE, id_, seeded.getrandbits(62)), True) for id_ in ids])

    cases = {
        MISS: (
            Uncached,
            scripts([("list_assoc", (ASSOC_TYPE, id_, 0, PAGE), lists[id_][:PAGE]) for id_ in read]),
        ),
        WRITE: (Tables, additions(unread)),
        CACHED_WRITE: (Tables, additions(read)),
    }
    measured = {}
    with lab.node() as node, lab.database() as url:
        with closing(Tables(url)) as tables:
            tables.create(lists, {})
        store(node, chain.from_iterable(map(edge_writes, lists, lists.values())))
        for title, (baseline, played) in cases.items():
            sides = {
                "tao": partial(_play, partial(connect, node), iter(played), [node.pid, lab.mysql.pid]),
                "MySQL": partial(_play, partial(baseline, url), iter(played), [lab.mysql.pid]),
            }
            measured[title] = alternate(sides, rounds)
        if (misses := node.counters()["cache_misses"]) != len(read):
            raise RuntimeError(f"{misses} of {len(read)} reads missed")

    findings = Findings()
    for title, what in ((MISS, "miss"), (WRITE, "write")):
        findings.at_most(
            f"Median time of a lone {what}, times MySQL's", ratios(*measured[title].values(), "p50_us"), 2
        )
    findings.blocks.append(
        f"One caller makes {calls} calls a round, from `tao.Client` to the leader, or from PyMySQL."
    )
    findings.compare(measured, "p50_us", "p99_us", "client_us", "per_cpu_second")
    return findings


def _play(client: partial, scripts: Iterator[Script], pids: list[int]) -> Round:
    return run_scripts(client, [next(scripts)], pids)
