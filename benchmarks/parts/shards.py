"""All nodes' CPU for a cached batch on two shards and on four, over that on one.

Every read is a hit, on random ids. A stock client calls one follower. tao.Client has one call in flight,
and finds the nodes by itself.
"""

import random
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from statistics import median
from time import monotonic, sleep
from typing import Any

import tao
from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.encoding import FRAMED_BINARY
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.meters import WrongReply, cpu_seconds
from benchmarks.systems.servers import ASSOC_TYPE, Lab, edge_writes, follow, store
from tests.support import NodeProcess, run_tao, wait_until
from tests.support.raw import idl

SHARDS = {1: "one shard", 2: "two shards", 4: "four shards"}
STOCK_TARGETS = {2: 4, 4: 6}
PYTHON_TARGET = 1.25
LEADER_SHARE = 0.5
EDGES = 20
ROUND_S = 0.3
_FIELDS = {"name": "a name of usual length", "visits": 12345}


def _to_ids(id_: int) -> list[int]:
    return [id_ + number for number in range(1, EDGES + 1)]


@dataclass(frozen=True)
class Batch:
    """A call about some ids, from a stock client and from tao's, with what each id's answer must be."""

    size: int
    method: str
    arguments: Callable[[list[int]], tuple]
    stock_answers: Callable[[Any], list]
    python_answers: Callable[[tao.Client, list[int]], list]
    answer: Callable[[int], object]


def _stock_pages(ids: list[int]) -> tuple:
    queries = [idl().Query(page=idl().PageQuery(ASSOC_TYPE, id_, EDGES, idsOnly=True)) for id_ in ids]
    return (idl().ReadRequest(queries),)


def _python_pages(client: tao.Client, ids: list[int]) -> list:
    reply = client.read_batch([tao.PageQuery(ASSOC_TYPE, id_, EDGES, ids_only=True) for id_ in ids])
    return [result.to_ids for result in reply.results]


BATCHES = {
    "50 counts": Batch(
        50,
        "multiGetCount",
        lambda ids: (ASSOC_TYPE, ids),
        lambda reply: [(each.fromId, each.count) for each in reply],
        lambda client, ids: [(each.from_id, each.count) for each in client.multi_get_count(ASSOC_TYPE, ids)],
        lambda id_: (id_, EDGES),
    ),
    "300 pages": Batch(
        300,
        "readBatch",
        _stock_pages,
        lambda reply: [each.toIds for each in reply.results],
        _python_pages,
        _to_ids,
    ),
    "50 objects": Batch(
        50,
        "readBatch",
        lambda ids: (idl().ReadRequest([idl().Query(graphObject=idl().ObjectQuery(id_)) for id_ in ids]),),
        lambda reply: [(each.graphObject.id, len(each.graphObject.fields)) for each in reply.results],
        lambda client, ids: [(each.id, len(each.fields)) for each in client.get_objects(ids)],
        lambda id_: (id_, len(_FIELDS)),
    ),
}
_SMALL_CALL = Batch(
    1, "", tuple, list, lambda client, ids: [client.get_assoc_count(ASSOC_TYPE, ids[0])], lambda _: EDGES
)


@dataclass
class Cluster:
    nodes: list[NodeProcess]  # The last is a follower of the first shard.
    client: tao.Client
    ids: list[int]
    seconds: float
    idle_share: float = 0  # Of a core, for leases and polls of the catalog, which no call causes.

    def measure_idling(self) -> None:
        before_s = cpu_seconds(self._pids)
        sleep(10 * self.seconds)
        self.idle_share = (cpu_seconds(self._pids) - before_s) / (10 * self.seconds)

    def from_stock(self, batch: Batch, connections: int) -> Callable[[], Round]:
        exchanges = []
        with self.nodes[-1].thrift() as stock:
            for ids in self._groups(batch):
                for _ in self.nodes:  # Each node of the other shards gets its turn, and is then warm.
                    reply = getattr(stock, batch.method)(*batch.arguments(ids))
                    _check(batch, ids, batch.stock_answers(reply))
                exchanges.append(FRAMED_BINARY.exchange(batch.method, batch.arguments(ids), reply))
        target = Target("tao", self.nodes[-1].port, self._pids, exchanges, exchanges[0])

        def play() -> Round:
            with self._all_hits():
                measured = run_round(target, connections, self.seconds)
            return {
                "cpu_us": 1e6 / measured["per_cpu_second"] - 1e6 * self.idle_share / measured["per_second"]
            }

        return play

    def from_python(self, batch: Batch) -> Callable[[], Round]:
        groups = self._groups(batch)

        def call_all() -> None:
            for ids in groups:
                _check(batch, ids, batch.python_answers(self.client, ids))

        def play() -> Round:
            with self._all_hits():
                calls, began, before_s = 0, monotonic(), cpu_seconds(self._pids)
                while not calls or monotonic() < began + self.seconds:
                    call_all()
                    calls += len(groups)
                used_s = cpu_seconds(self._pids) - before_s - self.idle_share * (monotonic() - began)
                return {"cpu_us": 1e6 * used_s / calls}

        call_all()
        return play

    def total(self, counter: str) -> int:
        return sum(node.counters()[counter] for node in self.nodes)

    @property
    def _pids(self) -> list[int]:
        return [node.pid for node in self.nodes]

    def _groups(self, batch: Batch) -> list[list[int]]:
        seeded = random.Random(batch.size)
        return [seeded.choices(self.ids, k=batch.size) for _ in range(8)]

    @contextmanager
    def _all_hits(self) -> Iterator[None]:
        misses = self.total("cache_misses")
        yield
        if missed := self.total("cache_misses") - misses:
            raise RuntimeError(f"{missed} reads missed the cache, so the figures are not of cached reads")


def _check(batch: Batch, ids: list[int], answers: list) -> None:
    if answers != list(map(batch.answer, ids)):
        raise WrongReply(f"tao gave {answers[:3]} for {ids[:3]}")


@contextmanager
def _cluster(lab: Lab, shards: int, followers: list[str]) -> Iterator[Cluster]:
    """A leader for each shard, and then a follower for each of these names."""
    ids = random.Random(0).sample(range(1, 2**62), lab.sized(1000, least=20))
    with ExitStack() as stack:
        url = stack.enter_context(lab.database())
        run_tao("init", "--db", url, "--shards", shards)
        nodes = [stack.enter_context(NodeProcess(url, shard=f"s{number}")) for number in range(shards)]
        for shard in followers:
            nodes.append(stack.enter_context(closing(NodeProcess(url, shard=shard))))
            follow(nodes[-1])
        store(nodes[0], (write for id_ in ids for write in edge_writes(id_, _to_ids(id_))))
        store(
            nodes[0], (tao.ObjectWrite(tao.ObjectAction.PUT, id_, 1, tao.to_values(_FIELDS)) for id_ in ids)
        )
        client = stack.enter_context(tao.Client(nodes[-1].address))
        wait_until(lambda: len(client.cluster_map().nodes) == len(nodes), "every node to be in the map")
        yield Cluster(nodes, client, ids, ROUND_S * min(1, lab.scale * 5))


def run(lab: Lab) -> Findings:
    findings, rows = Findings(), []
    with ExitStack() as stack:
        clusters = {shards: stack.enter_context(_cluster(lab, shards, ["s0"])) for shards in SHARDS}
        with ThreadPoolExecutor(len(clusters)) as pool:
            list(pool.map(Cluster.measure_idling, clusters.values()))
        for name in lab.choose(BATCHES):
            rows.append(_from_python(lab, clusters, name, findings))
            rows += [_from_stock(lab, clusters, name, connections, findings) for connections in (1, 16)]
    headings = [f"{words.capitalize()}, µs" for words in SHARDS.values()]
    findings.table(["All nodes' CPU for a batch", "From", *headings, "Two over one", "Four over one"], rows)
    findings.blocks.append(
        f"Each shard has a leader, and the first also has a follower. A page has {EDGES} ids. The ratios for"
        " `tao.Client` leave out the cost of one `getAssocCount` for each further shard. What the nodes use"
        " while idle is left out of every figure."
    )
    _measure_spread(lab, findings)
    return findings


def _from_python(lab: Lab, clusters: dict[int, Cluster], name: str, findings: Findings) -> list[str]:
    sides = {SHARDS[shards]: cluster.from_python(BATCHES[name]) for shards, cluster in clusters.items()}
    *rounds, small = alternate(
        sides | {"small": clusters[1].from_python(_SMALL_CALL)}, 2 * lab.rounds
    ).values()
    row = [name, "`tao.Client`", *map(_microseconds, rounds)]
    for shards, measured in zip(list(SHARDS)[1:], rounds[1:], strict=True):
        over = [
            (many["cpu_us"] - (shards - 1) * call["cpu_us"]) / one["cpu_us"]
            for many, call, one in zip(measured, small, rounds[0], strict=True)
        ]
        findings.at_most(f"{name} from Python, CPU on {SHARDS[shards]} over one", over, PYTHON_TARGET)
        row.append(spread(over, ".2f"))
    return row


def _from_stock(
    lab: Lab, clusters: dict[int, Cluster], name: str, connections: int, findings: Findings
) -> list[str]:
    sides = {SHARDS[shards]: each.from_stock(BATCHES[name], connections) for shards, each in clusters.items()}
    rounds = list(alternate(sides, 2 * lab.rounds).values())
    caller = "a stock client" if connections == 1 else f"{connections} stock clients"
    row = ["", caller.capitalize(), *map(_microseconds, rounds)]
    for (shards, target), measured in zip(STOCK_TARGETS.items(), rounds[1:], strict=True):
        over = ratios(measured, rounds[0], "cpu_us")
        findings.at_most(f"{name} from {caller}, CPU on {SHARDS[shards]} over one", over, target)
        row.append(spread(over, ".2f"))
    return row


def _microseconds(rounds: list[Round]) -> str:
    return f"{median(each['cpu_us'] for each in rounds):,.0f}"


def _measure_spread(lab: Lab, findings: Findings) -> None:
    with _cluster(lab, 2, ["s1", "s1", "s0", "s0"]) as cluster:
        play, others = cluster.from_stock(BATCHES["50 counts"], 1), cluster.nodes[1:4]
        hits = partial(map, lambda node: node.counters()["cache_hits"], others)
        before, passed_on = list(hits()), cluster.total("reads_passed_on")
        play()
        answered = [after - earlier for after, earlier in zip(hits(), before, strict=True)]
        if sum(answered) != cluster.total("reads_passed_on") - passed_on:
            raise RuntimeError(f"the other shard counted {answered} hits, which is not one for each read")
    findings.at_most(
        "The leader's share of the reads passed on to three nodes",
        [answered[0] / sum(answered)],
        LEADER_SHARE,
    )
