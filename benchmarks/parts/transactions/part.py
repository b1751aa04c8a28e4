"""Runs the sections that `--only` chooses by their names.

All sections but TAOBench run on two shards and two databases, through a follower of each shard. A round of
an atomic read is one reading of its keys: by the client, in parts; by a node, from the caches; or by a
node, while the leaders hold the keys.
"""

from benchmarks.figures import Findings
from benchmarks.parts.cost.sides import without_spinning
from benchmarks.parts.transactions import hot_lists, plain, reads, taobench, transfers, writes
from benchmarks.parts.transactions.grid import two_by_two
from benchmarks.systems.servers import Lab

# These share a cluster. Reads come first, before any transaction that the nodes would remember.
_ON_ONE_GRID = {
    "reads": reads.measure,
    "busy lists": hot_lists.measure,
    "writes": writes.measure,
    "transfers": transfers.measure,
}
_ON_THEIR_OWN = {"plain": plain.measure, "taobench": taobench.measure}


def run(lab: Lab) -> Findings:
    findings, chosen = Findings(), lab.choose([*_ON_ONE_GRID, *_ON_THEIR_OWN])
    with without_spinning(lab.mysql):
        if sharing := [measure for name, measure in _ON_ONE_GRID.items() if name in chosen]:
            with two_by_two(lab) as grid:
                for measure in sharing:
                    measure(lab, grid, findings)
        for name, measure in _ON_THEIR_OWN.items():
            if name in chosen:
                measure(lab, findings)
    return findings
