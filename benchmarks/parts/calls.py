"""Each cached call alone against the faster of Redis and Valkey, and what other ways to call cost.

Each connection has one call in flight, or sends 16 in one write and waits for all of their replies. A miss
ends the part. Other protocols, a token and a ticket are each compared with the plain call in framed binary.
If "Server busy" is well under 100%, something other than the server limited the rate.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import median

from benchmarks.figures import Findings, Round, alternate, middle, ratios, spread
from benchmarks.measuring.encoding import FRAMED_BINARY, Encoding, Exchange
from benchmarks.measuring.load import Target, run_round
from benchmarks.parts.cached_calls import EDGES, Call, Subject, stored_subjects
from benchmarks.systems.servers import ASSOC_TYPE, Lab, RedisServer
from tests.support import NodeProcess, run_tao
from tests.support.raw import idl

CONNECTIONS = 32
DEPTHS = {1: "one in flight", 16: "16 deep"}
# Many short rounds, because a machine's speed drifts from one second to the next.
ROUND_S = 0.25
ROUNDS_FACTOR = 3

_PAGE_OF_50 = partial(Subject.page, limit=50)
# With the least ratio to the faster baseline, by depth.
CALLS: dict[str, tuple[Call, dict[int, float]]] = {
    "listAssoc of 50": (_PAGE_OF_50, {1: 1.25, 16: 3}),
    "listAssoc of 200": (partial(Subject.page, limit=200), {1: 1.8, 16: 6}),
    "getAssocCount": (Subject.count, {1: 1.0, 16: 1.1}),
    "isAssoc": (Subject.membership, {1: 1.0, 16: 1.1}),
    "filterAssoc of 10": (Subject.filter, {1: 1.0, 16: 1.1}),
    "listAssocByRank of 50": (Subject.rank_page, {1: 1.0, 16: 2}),
    "multiGetCount of 10": (Subject.counts, {1: 1.0, 16: 1.0}),
    "One object": (Subject.graph_object, {1: 0.9, 16: 1.1}),
    "getAssocTimeRange of 50": (Subject.time_range, {}),
}


@dataclass(frozen=True)
class Variant:
    """Another way to make a call, to be set against the plain one: framed binary, with no token."""

    plain: Call
    call: Call | None = None
    transport: Encoding = FRAMED_BINARY
    with_token: bool = False
    most_cost: float | None = None  # In CPU, times the plain call's.


VARIANTS = {
    "Page of 50 in framed compact": Variant(_PAGE_OF_50, transport=Encoding(compact=True), most_cost=1.3),
    "Page of 50 in unframed compact": Variant(
        _PAGE_OF_50, transport=Encoding(compact=True, framed=False), most_cost=1.3
    ),
    "Page of 50 in unframed binary": Variant(_PAGE_OF_50, transport=Encoding(framed=False)),
    "Count with a token limited in types and rate": Variant(Subject.count, with_token=True),
    "readBatch with a ticket": Variant(Subject.graph_object, partial(Subject.graph_object, with_ticket=True)),
}


@dataclass
class Servers:
    """tao and the baselines, holding the same data."""

    lab: Lab
    node: NodeProcess
    baselines: list[RedisServer]
    subjects: list[Subject]

    def against_baselines(self, call: Call, depth: int) -> dict[str, list[Round]]:
        exchanges = [call(subject).for_redis() for subject in self.subjects]
        theirs = [
            Target(each.name, each.port, [each.pid], exchanges, exchanges[0]) for each in self.baselines
        ]
        return self._measure([self._tao("tao", call), *theirs], depth)

    def relative_cost(self, variant: Variant, depth: int) -> list[float]:
        authenticate_call = self._authentication if variant.with_token else None
        varied = self._tao("tao, varied", variant.call or variant.plain, variant.transport, authenticate_call)
        rounds = self._measure([self._tao("tao", variant.plain), varied], depth)
        return ratios(*rounds.values(), "per_cpu_second")

    def _tao(
        self,
        name: str,
        call: Call,
        transport: Encoding = FRAMED_BINARY,
        authenticate_call: Exchange | None = None,
    ) -> Target:
        exchanges = [call(subject).for_tao(transport) for subject in self.subjects]
        # Any greeting keeps the cost of accepting connections out of the round.
        return Target(name, self.node.port, [self.node.pid], exchanges, authenticate_call or exchanges[0])

    @cached_property
    def _authentication(self) -> Exchange:
        rate = 2**31 - 1  # Counted, and never reached.
        limits = ["--type", ASSOC_TYPE, "--rate", rate]
        token = run_tao("token", "create", "bench", *limits, "--db", self.node.db_url).stdout.strip()
        welcome = idl().AuthenticateReply("bench", False, [ASSOC_TYPE], rate)
        return FRAMED_BINARY.exchange("authenticate", (idl().AuthenticateRequest(token),), welcome)

    def _measure(self, targets: list[Target], depth: int) -> dict[str, list[Round]]:
        for target in targets:
            run_round(target, CONNECTIONS)
        misses = self.node.counters()["cache_misses"]
        seconds = ROUND_S * min(1, self.lab.scale * 5)
        connections, factor = (2, 1) if self.lab.is_trial else (CONNECTIONS, ROUNDS_FACTOR)
        sides = {each.name: partial(run_round, each, connections, seconds, depth) for each in targets}
        rounds = alternate(sides, factor * self.lab.rounds)
        if missed := self.node.counters()["cache_misses"] - misses:
            raise RuntimeError(f"{missed} reads missed the cache, so the figures are not of cached reads")
        return rounds


def run(lab: Lab) -> Findings:
    cases = {
        f"{name}, {words}": (name, depth) for name in CALLS | VARIANTS for depth, words in DEPTHS.items()
    }
    chosen = {title: cases[title] for title in lab.choose(cases)}
    findings = Findings()
    with lab.node(allow_anonymous=True) as node, ExitStack() as stack:
        baselines = [stack.enter_context(RedisServer(each)) for each in lab.baselines]
        servers = Servers(lab, node, baselines, stored_subjects(lab.sized(500, least=4), node, baselines))
        findings.blocks.append(
            f"{len(servers.subjects)} lists of {EDGES} edges, {CONNECTIONS} connections, every read a hit."
            " Rates are calls per server CPU second. The ratio is to the faster baseline."
        )
        _compare_calls(servers, {title: case for title, case in chosen.items() if case[0] in CALLS}, findings)
        _cost_variants(servers, [case for case in chosen.values() if case[0] in VARIANTS], findings)
    return findings


def _compare_calls(servers: Servers, cases: dict[str, tuple[str, int]], findings: Findings) -> None:
    rows = []
    for title, (name, depth) in cases.items():
        call, targets = CALLS[name]
        sides = servers.against_baselines(call, depth)
        ours, *baselines = sides.values()
        faster = min(baselines, key=lambda theirs: median(ratios(ours, theirs, "per_cpu_second")))
        measured = ratios(ours, faster, "per_cpu_second")
        if depth in targets:
            findings.at_least(f"{title}, times the faster baseline", measured, targets[depth])
        rates = [middle(rounds, "per_cpu_second") for rounds in sides.values()]
        pairs = [f"{middle(ours, each)}; {middle(faster, each)}" for each in ("server_busy", "client_busy")]
        rows.append([title, spread(measured, ".2f"), *rates, *pairs, middle(ours, "p99_us")])
    if rows:
        busy = ["Server busy: tao; baseline", "Generator busy: tao; baseline"]
        findings.table(["", "Ratio", *sides, *busy, "tao's p99, µs"], rows)


def _cost_variants(servers: Servers, cases: list[tuple[str, int]], findings: Findings) -> None:
    rows: dict[str, dict[int, str]] = {}
    for name, depth in cases:
        variant = VARIANTS[name]
        cost = servers.relative_cost(variant, depth)
        if variant.most_cost:
            findings.at_most(f"{name}, {DEPTHS[depth]}, CPU times framed binary", cost, variant.most_cost)
        rows.setdefault(name, dict.fromkeys(DEPTHS, ""))[depth] = spread(cost, ".2f")
    if rows:
        headings = ["CPU, times that of the plain call", *map(str.capitalize, DEPTHS.values())]
        findings.table(headings, ([name, *costs.values()] for name, costs in rows.items()))
