"""Mixed workloads, end to end from Python clients: tao against the Redis and MySQL look-aside.

Ids are chosen by Zipf's law with exponent 0.8. Of the lists, 45% are empty, 78% have at most one edge and
98% at most ten. Two lists have 100,000 and 200,000. Each client is a process with one call in flight. A
cold round starts with both caches empty, and the database's buffer pool warm.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain

from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.measuring.meters import MIB
from benchmarks.measuring.workers import Script, run_scripts
from benchmarks.systems.lookaside import LookAside
from benchmarks.systems.servers import ASSOC_TYPE, Lab, RedisServer, connect, edge_writes, store
from benchmarks.systems.workloads import CLIENTS, PAGE, READS, TAO_MIX, WRITE_HEAVY_MIX, Graph
from tao import ObjectAction, ObjectQuery, ObjectWrite, PageQuery, to_values
from tests.support import NodeProcess

MEASURES = (
    "per_second",
    "per_cpu_second",
    "client_us",
    "p50_us",
    "p99_us",
    "hit_rate",
    "statements",
    "cache_mib",
)
# Calls in a round when the cache is warm, and when it is not.
MIXES = {"TAO's mix": (TAO_MIX, 32_000, 8_000), "Write-heavy": (WRITE_HEAVY_MIX, 4_000, 4_000)}
_TARGETS = {"TAO's mix": 1.5, "Write-heavy": 1.25}
CACHES = ("warm", "cold", "a tenth")
# Many short rounds, because a machine's speed drifts from one second to the next.
_WARM_ROUNDS_FACTOR = 3
_LEAST_CACHE = 200_000  # Redis cannot run in much less.


class TaoClient:
    """tao.Client, with objects as plain fields, which is all that the baseline keeps of them."""

    def __init__(self, node: NodeProcess) -> None:
        self._client = client = connect(node)
        for name in {*TAO_MIX, "close"} - {"get_fields", "put_fields"}:
            setattr(self, name, getattr(client, name))

    def get_fields(self, id_: int) -> dict | None:
        found = self._client.get_object(id_)
        return found and found.fields

    def put_fields(self, id_: int, fields: dict) -> bool:
        return self._client.put_object(id_, 1, fields).applied


@dataclass
class Sides:
    """Both systems, holding the same graph."""

    lab: Lab
    graph: Graph
    node: NodeProcess
    redis: RedisServer
    url: str

    def warm(self, edges: int = PAGE) -> None:
        """tao is asked for this many edges of each list."""
        ids = self.graph.ids
        self.redis.empty()
        with closing(LookAside(self.url, self.redis)) as baseline:
            baseline.warm(ids)
        with connect(self.node) as client:
            for start in range(0, len(ids), 200):
                some = ids[start : start + 200]
                pages = [PageQuery(ASSOC_TYPE, id_, edges, ids_only=True) for id_ in some]
                client.read_batch([*pages, *map(ObjectQuery, some)])

    def shrink(self, cache_bytes: int) -> None:
        """Both caches are emptied, and from now on have this size. The database's stays warm."""
        self.node.env["TAO_CACHE_SIZE"] = cache_bytes
        self.node.restart()
        self.redis.empty()
        with ExitStack() as stack:
            # Redis counts its own memory and its clients' buffers against the limit, and tao does not.
            client, *_ = [stack.enter_context(self.redis.connect()) for _ in range(CLIENTS)]
            client.config_set("maxmemory", cache_bytes + client.info("memory")["used_memory"])

    def compare(self, mix: dict[str, float], calls: int, rounds: int, *, cold: bool = False) -> dict:
        sets = [self.graph.scripts(mix, self.lab.sized(calls, least=20 * CLIENTS)) for _ in range(rounds)]
        ours, theirs = iter(sets), iter(sets)
        sides = {
            "tao": lambda: self._tao_round(next(ours), cold),
            "Look-aside": lambda: self._baseline_round(next(theirs), cold),
        }
        return alternate(sides, rounds)

    def _tao_round(self, scripts: list[Script], cold: bool) -> Round:
        if cold:
            self.node.restart()
        misses = self.node.counters()["cache_misses"]
        measured = self._play(partial(TaoClient, self.node), scripts, self.node.pid)
        counters = self.node.counters()
        return measured | _cache_measures(scripts, counters["cache_misses"] - misses, counters["cache_bytes"])

    def _baseline_round(self, scripts: list[Script], cold: bool) -> Round:
        if cold:
            self.redis.empty()
        measured = self._play(partial(LookAside, self.url, self.redis), scripts, self.redis.pid)
        return measured | _cache_measures(scripts, measured.get("misses", 0), self.redis.used_bytes())

    def _play(self, client: partial, scripts: list[Script], cache_pid: int) -> Round:
        before = self.lab.statements()
        measured = run_scripts(client, scripts, [cache_pid, self.lab.mysql.pid])
        return measured | {"statements": 1000 * (self.lab.statements() - before) / measured["requests"]}


@contextmanager
def loaded(lab: Lab) -> Iterator[Sides]:
    graph = Graph(lab.sized(40_000, least=200), [lab.sized(200_000, 1200), lab.sized(100_000, 1100)])
    lists = graph.lists()
    with lab.node() as node, RedisServer(lab.baselines[0]) as redis, lab.database() as url:
        with closing(LookAside(url, redis)) as baseline:
            baseline.create(lists, graph.objects)
        store(node, chain.from_iterable(map(edge_writes, lists, lists.values())))
        store(node, (ObjectWrite(ObjectAction.PUT, id_, 1, to_values(f)) for id_, f in graph.objects.items()))
        yield Sides(lab, graph, node, redis, url)


def run(lab: Lab) -> Findings:
    findings, cases = Findings(), {}
    titles = {f"{name}, {cache}": (name, cache) for cache in CACHES for name in MIXES}
    chosen, shrunk = lab.choose(titles), False
    with loaded(lab) as sides:
        edges = sum(map(len, sides.graph.lists().values()))
        sides.warm()
        tenth = max(sides.redis.used_bytes() // 10, _LEAST_CACHE)
        for title in chosen:
            name, cache = titles[title]
            mix, warm_calls, calls = MIXES[name]
            if cache == "a tenth" and not shrunk:
                sides.shrink(tenth)
                sides.compare(TAO_MIX, 16_000, 1)  # Until both caches are full.
                shrunk = True
            if cache == "warm":
                cases[title] = sides.compare(
                    mix, warm_calls, lab.rounds * (1 if lab.is_trial else _WARM_ROUNDS_FACTOR)
                )
            else:
                cases[title] = sides.compare(mix, calls, lab.rounds, cold=cache == "cold")
    for title, measured in cases.items():
        target = _TARGETS[titles[title][0]]
        findings.at_least(f"{title}, times the look-aside", ratios(*measured.values(), "per_second"), target)
    findings.blocks.append(
        f"{len(sides.graph.ids):,} objects with a list each, {edges:,} edges, {CLIENTS} client processes."
        f' "A tenth" gives each cache {tenth / MIB:.1f} MiB, a tenth of what Redis takes when warm.'
        " Server CPU includes the database's."
    )
    findings.compare(dict(sorted(cases.items(), key=lambda case: case[0].split(",")[0])), *MEASURES)
    return findings


def _cache_measures(scripts: list[Script], misses: float, cache_bytes: int) -> Round:
    reads = sum(method in READS for script in scripts for method, _, _ in script)
    return {"hit_rate": 1 - misses / reads, "cache_mib": cache_bytes / MIB}
