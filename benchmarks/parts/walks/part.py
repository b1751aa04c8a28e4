"""Server CPU for a timeline, people you may know and a post's page: in tao, in Redis, and as MySQL's joins.

`--only` takes words of the titles in CASES, and loads only the data that those need.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import tao
from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.encoding import Exchange
from benchmarks.measuring.holds import longest_hold
from benchmarks.measuring.load import Target, run_round
from benchmarks.parts.walks import in_mysql, in_redis, in_tao
from benchmarks.parts.walks.graph import (
    COMMENTS,
    FRIENDS,
    LIKED_BY,
    NEIGHBOURS,
    POSTED,
    POSTED_MORE,
    WRITTEN_BY,
    SocialGraph,
)
from benchmarks.systems.servers import Lab, RedisServer, connect
from tests.support import NodeProcess

CONNECTIONS = 16
ROUND_S = 0.4
ONE_SHARD, TWO_SHARDS, JOIN = "tao", "tao, two shards", "MySQL's join"
# Too small for one timeline's lists, so each walk misses nearly all of them, and also pays to evict.
COLD_CACHE = "12KiB"


@dataclass(frozen=True)
class Comparison:
    times: float  # The target, over the better of Redis and MySQL.
    starts: Callable[[SocialGraph], list[int]]
    answer: Callable[[SocialGraph, int], Any]
    walk: Callable[[int], tao.Walk]
    read_rows: Callable[[list], Any]
    join: str
    read_join: Callable[[list], Any]
    ways: Mapping[str, in_redis.Way]


TIMELINE, MAY_KNOW, PAGE = "Timeline of 50", "People you may know", "A post's page"
MORE_POSTS, COLD, HOLDS = "Ten times the posts", "Cold timeline", "Holds"
COMPARISONS = {
    TIMELINE: Comparison(
        5,
        lambda graph: graph.readers,
        SocialGraph.timeline,
        in_tao.timeline,
        in_tao.as_timeline,
        in_mysql.TIMELINE,
        list,
        {"heads first": in_redis.heads_first},
    ),
    MAY_KNOW: Comparison(
        10,
        lambda graph: graph.readers[:40],
        SocialGraph.suggestions,
        in_tao.may_know,
        in_tao.as_suggestions,
        in_mysql.MAY_KNOW,
        list,
        {"ZUNIONSTORE": in_redis.zunionstore, "counting in the client": in_redis.counting_in_the_client},
    ),
    PAGE: Comparison(
        3,
        lambda graph: graph.pages,
        SocialGraph.page,
        in_tao.page,
        in_tao.as_page,
        in_mysql.PAGE,
        in_mysql.as_page,
        {"three MGETs": in_redis.three_mgets},
    ),
}
# The types that each case reads. The cold one comes last, since it restarts a node.
CASES = {
    TIMELINE: {FRIENDS, POSTED},
    MAY_KNOW: {FRIENDS},
    PAGE: {COMMENTS, WRITTEN_BY, LIKED_BY},
    MORE_POSTS: {NEIGHBOURS, POSTED, POSTED_MORE},
    HOLDS: {FRIENDS, POSTED, POSTED_MORE},
    COLD: {FRIENDS, POSTED},
}


class Servers:
    def __init__(self, lab: Lab, stack: ExitStack, cases: list[str]) -> None:
        self.lab, self.graph = lab, SocialGraph(lab)
        self.seconds = ROUND_S * min(1, lab.scale)
        types = set().union(*(CASES[case] for case in cases))
        shared = types - {NEIGHBOURS, POSTED_MORE}
        self.clusters = {ONE_SHARD: stack.enter_context(in_tao.cluster(lab, 1, self.graph, types))}
        self.redises = []
        if set(cases) & {*COMPARISONS, HOLDS}:
            self.clusters[TWO_SHARDS] = stack.enter_context(in_tao.cluster(lab, 2, self.graph, shared))
        if set(cases) & set(COMPARISONS):
            self.redises = [stack.enter_context(RedisServer(each)) for each in lab.baselines]
        for server in self.redises:
            in_redis.load(server, self.graph, shared)
        if set(cases) & {*COMPARISONS, COLD}:
            url = stack.enter_context(lab.database())
            self.joins = stack.enter_context(closing(in_mysql.Joins(url, lab.mysql.pid)))
            self.joins.load(self.graph, shared)

    def repeating(
        self,
        port: int,
        pids: list[int],
        exchanges: list[Exchange],
        walks: int,
        connections: int = CONNECTIONS,
    ) -> Callable[[], Round]:
        """A walk may take several exchanges. A round gives the servers' microseconds for each walk."""
        target, each = Target(f"port {port}", port, pids, exchanges), len(exchanges) / walks
        return lambda: {"us": 1e6 * each / run_round(target, connections, self.seconds)["per_cpu_second"]}

    def walking(self, nodes: list[NodeProcess], *recorded: Any) -> Callable[[], Round]:
        exchanges = in_tao.record(nodes[0], *recorded)
        return self.repeating(nodes[0].port, [node.pid for node in nodes], exchanges, len(exchanges))

    def joining(self, comparison: Comparison, answers: dict[int, Any]) -> Callable[[], Round]:
        return partial(self.joins.run_round, comparison.join, comparison.read_join, answers, self.seconds)

    def answers(self, comparison: Comparison) -> dict[int, Any]:
        starts = in_tao.in_first_half(comparison.starts(self.graph))
        return {start: comparison.answer(self.graph, start) for start in starts}


def compare(servers: Servers, title: str, findings: Findings) -> dict[str, list[Round]]:
    comparison = COMPARISONS[title]
    answers = servers.answers(comparison)
    sides = {
        name: servers.walking(nodes, comparison.walk, comparison.read_rows, answers)
        for name, nodes in servers.clusters.items()
    }
    for server, baseline in zip(servers.redises, servers.lab.baselines, strict=True):
        for name, way in comparison.ways.items():
            exchanges = in_redis.record(server, way, servers.graph, list(answers))
            sides[f"{baseline.name}, {name}"] = servers.repeating(
                server.port, [server.pid], exchanges, len(answers)
            )
    measured = alternate(sides | {JOIN: servers.joining(comparison, answers)}, servers.lab.rounds)
    ours, others = (
        measured[ONE_SHARD],
        [each for name, each in measured.items() if name not in servers.clusters],
    )
    gain = min((ratios(each, ours, "us") for each in others), key=median)
    findings.at_least(
        f"{title}: walks per CPU second, times the best of Redis and MySQL", gain, comparison.times
    )
    findings.at_most(
        f"{title}: CPU on two shards, times that on one", ratios(measured[TWO_SHARDS], ours, "us"), 2
    )
    return measured


def measure_more_posts(servers: Servers, findings: Findings) -> dict[str, list[Round]]:
    graph, sides = servers.graph, {}
    for name, posted in (("tao", POSTED_MORE), ("tao, the same users with 60 posts", POSTED)):
        answers = {reader: graph.timeline(reader, NEIGHBOURS, posted) for reader in graph.readers}
        walk = partial(in_tao.timeline, friends=NEIGHBOURS, posted=posted)
        with connect(servers.clusters[ONE_SHARD][0]) as client:  # So that the cache has the long lists whole.
            client.read_batch(
                [tao.PageQuery(posted, user, 1000, ids_only=True) for user in graph.lists(POSTED_MORE)]
            )
        sides[name] = servers.walking(servers.clusters[ONE_SHARD], walk, in_tao.as_timeline, answers)
    measured = alternate(sides, servers.lab.rounds)
    findings.at_most(
        "A timeline's CPU with ten times the posts, times as much", ratios(*measured.values(), "us"), 1.5
    )
    return measured


def measure_cold(servers: Servers, findings: Findings) -> dict[str, list[Round]]:
    """One walk at a time, so that no two share a statement. Its CPU is the node's and MySQL's."""
    comparison, [warm] = COMPARISONS[TIMELINE], servers.clusters[ONE_SHARD]
    answers = servers.answers(comparison)
    warm.terminate()
    with NodeProcess(warm.db_url, cache_size=COLD_CACHE, audit_per_s=0) as node:
        exchanges = in_tao.record(node, comparison.walk, comparison.read_rows, answers)
        ours = servers.repeating(node.port, [node.pid, servers.lab.mysql.pid], exchanges, len(exchanges), 1)
        measured = alternate(
            {"tao and MySQL": ours, JOIN: servers.joining(comparison, answers)}, servers.lab.rounds
        )
        hits, misses = (node.counters()[name] for name in ("cache_hits", "cache_misses"))
    findings.blocks.append(
        f"The cold timelines found {hits / (hits + misses):.1%} of their lists in the cache."
    )
    findings.at_most("A cold timeline's CPU, times that of MySQL's join", ratios(*measured.values(), "us"), 2)
    return measured


def measure_holds(servers: Servers, findings: Findings) -> None:
    """The largest walks that the graph has room for. The first round also fills the caches."""
    graph, rows, holds = servers.graph, [], []
    everyone = tao.walk(*graph.users)
    walks = {
        "Four hops of friends": tao.walk(graph.readers[0])
        .out(FRIENDS)
        .out(FRIENDS)
        .out(FRIENDS)
        .out(FRIENDS)
        .most_paths(9),
        "Everyone's posts": everyone.out(POSTED).most_paths(10_000),
        "The longer lists of posts": everyone.out(POSTED_MORE).most_paths(10_000),
        "10,000 posts with objects and counts": everyone.out(POSTED)
        .newest(10_000)
        .with_object()
        .with_count(LIKED_BY),
    }
    for name, nodes in servers.clusters.items():
        with connect(nodes[0]) as client:
            for title, walk in walks.items():
                held = []
                for _ in range(2):
                    for node in nodes:
                        longest_hold(node)
                    [result] = client.read_batch([walk.as_query(explain=True)]).results
                    held.append(max(longest_hold(node).held_ms for node in nodes))
                if edges := sum(cost.edges for cost in result.costs):
                    rows.append([title, name, f"{edges:,}", *(f"{each:.1f}" for each in held)])
                    holds += held
    findings.table(["Longest hold of a node's loop, ms", "", "Edges", "First run", "Second run"], rows)
    findings.at_most("Milliseconds that a walk holds up hits, at worst", [max(holds)], 10, ".1f")


def run(lab: Lab) -> Findings:
    findings, measured, cases = Findings(), {}, lab.choose(CASES)
    with ExitStack() as stack:
        servers = Servers(lab, stack, cases)
        for case in cases:
            if case in COMPARISONS:
                measured[case] = compare(servers, case, findings)
            elif case == HOLDS:
                measure_holds(servers, findings)
            else:
                measured[case] = (measure_cold if case == COLD else measure_more_posts)(servers, findings)
    rows = [
        ["" if number else case, side, spread([each["us"] for each in rounds], ",.1f")]
        for case, sides in measured.items()
        for number, (side, rounds) in enumerate(sides.items())
    ]
    if rows:
        findings.table(["", "", "Server CPU for one, µs"], rows)
    return findings
