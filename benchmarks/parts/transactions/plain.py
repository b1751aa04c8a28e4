"""Plain reads and writes, in this build and in the one before transactions."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.encoding import Exchange
from benchmarks.parts.cost.operations import Work, misses, new_edges
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import require, two_by_two
from benchmarks.systems.builds import THIS_BUILD, Build, build_before_transactions
from benchmarks.systems.servers import Lab

CONNECTIONS = 64
TARGET = 0.97
_CALLS = 1_500  # In a round of misses or of writes.
_HITS_FACTOR = 20
_ROUNDS_FACTOR = 2  # The target is near 1, and a machine's speed drifts from one second to the next.


def measure(lab: Lab, findings: Findings) -> None:
    if earlier := build_before_transactions():
        compare(lab, earlier, findings)
    else:
        findings.blocks.append(
            "Plain calls were not measured, because this repository lacks the build before transactions."
            " Set `EARLIER_BUILD` to its revision, or to the folder of a compiled checkout."
        )


def compare(lab: Lab, earlier: Build, findings: Findings) -> None:
    builds, rows = (THIS_BUILD, earlier), []
    calls, rounds = lab.sized(_CALLS, least=CONNECTIONS), lab.rounds * (1 if lab.is_trial else _ROUNDS_FACTOR)
    reads, writes = (work(calls * (1 + rounds)) for work in (misses, new_edges))

    def batches(work: Work) -> list[list[Exchange]]:
        return [work.exchanges[start : start + calls] for start in range(0, len(work.exchanges), calls)]

    # Each has its rounds of calls, whose CPU counts, and the fills and edges that a call must add.
    cases = {
        "miss": (batches(reads), "total_us", (1, 0)),
        "hit": ([reads.exchanges[:calls] * _HITS_FACTOR] * (1 + rounds), "nodes_us", (0, 0)),
        "write": (batches(writes), "total_us", (0, 1)),
    }
    with ExitStack() as stack:
        with ThreadPoolExecutor(len(builds)) as pool:
            grids = list(pool.map(partial(_cold_grid, lab, stack, reads), builds))
        for name, (exchanges, cpu, added) in cases.items():
            sides = {
                build.name: partial(_play_next, grid, iter(exchanges), added)
                for build, grid in zip(builds, grids, strict=True)
            }
            alternate(sides, 1)  # This round warms them up.
            ours, theirs = alternate(sides, rounds).values()
            over = ratios(theirs, ours, cpu)
            findings.at_least(f"A plain {name}, CPU before transactions over this build's", over, TARGET)
            costs = [spread([each[cpu] for each in side], ",.1f") for side in (ours, theirs)]
            rows.append([f"A {name}", *costs, spread(over, ".2f")])
    findings.table(["CPU for a plain call", *(f"{build.name}, µs" for build in builds), "Ratio"], rows)
    findings.blocks.append(
        f"Both builds are compiled. Calls go through one follower, on {CONNECTIONS} connections."
        " The CPU is that of the nodes, and for misses and writes that of MySQL too."
    )


def _cold_grid(lab: Lab, stack: ExitStack, reads: Work, build: Build) -> Side:
    build.require_compiled()
    return stack.enter_context(two_by_two(lab, build, reads.stored))


def _play_next(grid: Side, batches: Iterator[list[Exchange]], added: tuple[int, int]) -> Round:
    def totals() -> tuple[int, int]:
        return sum(leader.counters()["database_fills"] for leader in grid.leaders), grid.rows("tao_edge")

    exchanges, before = next(batches), totals()
    measured = grid.play(exchanges, CONNECTIONS)
    found = [after - earlier for after, earlier in zip(totals(), before, strict=True)]
    require("fills and edges added", found, [each * len(exchanges) for each in added])
    return measured
