"""The last release's CPU for an operation over this build's, through a follower, on one MySQL server.

Both builds are compiled, and take turns. A ratio above 1 means that this build uses less CPU.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

from benchmarks.figures import HEADINGS, Findings, Round, alternate, middle, ratios, spread
from benchmarks.measuring.encoding import Exchange
from benchmarks.parts.cost.operations import Work, changed_edges, misses, new_edges, replaced_objects
from benchmarks.parts.cost.sides import Layout, Side, side_of, without_spinning
from benchmarks.systems.builds import RELEASE, THIS_BUILD, Build, compiled_revision
from benchmarks.systems.servers import Lab

CONNECTIONS = 64
NODES, MYSQL, TOTAL = "nodes_us", "mysql_us", "total_us"
_WHOSE = {NODES: "the nodes", MYSQL: "MySQL", TOTAL: "the nodes and MySQL"}
_MEASURES = ("follower_us", "leader_us", "mysql_us", "per_second", "p50_us", "commits")
_WARM_UP_SHARE = 4  # A round of a quarter of the size comes first, and is not counted.


@dataclass(frozen=True)
class Case:
    work: Callable[[int], Work]
    calls: int  # In a round.
    targets: Mapping[str, float] = field(default_factory=dict)
    connections: int = CONNECTIONS
    layout: Layout = field(default_factory=Layout)


_WRITE_TARGETS = {NODES: 2.5, MYSQL: 1.3}
_DISTANT = Layout(round_trip_s=0.005)
CASES = {
    "A miss, 64 connections": Case(misses, 4_000, {NODES: 2.5}),
    "A new edge, 64 connections": Case(new_edges, 4_000, _WRITE_TARGETS),
    "A changed edge, 64 connections": Case(changed_edges, 3_000, _WRITE_TARGETS),
    "An object, 64 connections": Case(replaced_objects, 3_000, _WRITE_TARGETS),
    "A new edge with an inverse, one shard": Case(new_edges, 2_500, {TOTAL: 1.8}, layout=Layout(True)),
    "A lone miss": Case(misses, 800, {NODES: 2.5}, connections=1),
    "A lone write": Case(new_edges, 300, {NODES: 2}, connections=1),
    "A new edge with an inverse, two shards": Case(new_edges, 1_200, layout=Layout(True, shards=2)),
    "A new edge, database 5 ms away": Case(new_edges, 1_500, layout=_DISTANT),
}


def run(lab: Lab) -> Findings:
    return compare(lab, compiled_revision(RELEASE))


def compare(lab: Lab, release: Build) -> Findings:
    builds, chosen = (THIS_BUILD, release), lab.choose(CASES)
    for build in builds:
        build.require_compiled()
    with without_spinning(lab.mysql):
        measured = {title: _measure(lab, CASES[title], builds) for title in chosen}

    findings, ratio_rows, side_rows = Findings(), [], []
    for title, sides in measured.items():
        ours, theirs = sides.values()
        savings = {whose: ratios(theirs, ours, whose) for whose in _WHOSE}
        for whose, target in CASES[title].targets.items():
            findings.at_least(
                f"{title}: CPU of {_WHOSE[whose]}, {release.name} over ours", savings[whose], target
            )
        ratio_rows.append([title, *(spread(each, ".2f") for each in savings.values())])
        for name, rounds in sides.items():
            side_rows.append([title * (rounds is ours), name, *(middle(rounds, each) for each in _MEASURES)])
    findings.table([f"CPU of {release.name} over this build's", "Nodes", "MySQL", "Together"], ratio_rows)
    findings.table(["", "", *(HEADINGS[name][0] for name in _MEASURES)], side_rows)
    findings.blocks.append(
        f"Both builds are compiled. Calls go through a follower, on {CONNECTIONS} connections"
        " unless they are lone."
        " MySQL's CPU includes deleting the log's rows, which the benchmark does at the end of each round."
    )
    return findings


def _measure(lab: Lab, case: Case, builds: tuple[Build, Build]) -> dict[str, list[Round]]:
    calls = lab.sized(case.calls, least=max(2 * case.connections, _WARM_UP_SHARE))
    first = calls // _WARM_UP_SHARE
    work = case.work(first + calls * lab.rounds)
    batches = [work.exchanges[start : start + calls] for start in range(first, len(work.exchanges), calls)]
    with ExitStack() as stack:
        with ThreadPoolExecutor(len(builds)) as pool:
            started = pool.map(
                lambda build: stack.enter_context(side_of(build, lab, case.layout, work)), builds
            )
            sides = {build.name: side for build, side in zip(builds, started, strict=True)}
        for side in sides.values():
            side.play(work.exchanges[:first], case.connections, work.only_reply_starts)
        before = {name: side.totals() for name, side in sides.items()}
        players = {name: partial(_play_next, side, iter(batches), case, work) for name, side in sides.items()}
        rounds = alternate(players, lab.rounds)
        for name, side in sides.items():
            _check(name, case, work, calls * lab.rounds, before[name], side.totals())
    return rounds


def _play_next(side: Side, batches: Iterator[list[Exchange]], case: Case, work: Work) -> Round:
    return side.play(next(batches), case.connections, work.only_reply_starts)


def _check(
    name: str, case: Case, work: Work, calls: int, before: dict[str, int], after: dict[str, int]
) -> None:
    expected = {
        "misses": calls * work.misses_each,
        "database fills": calls * work.misses_each,
        "edges": calls * work.edges_each * (1 + case.layout.has_inverse),
        "objects": 0,
    }
    if (added := {what: after[what] - before[what] for what in expected}) != expected:
        raise RuntimeError(f"{calls} calls to {name} added {added}, and should have added {expected}")
