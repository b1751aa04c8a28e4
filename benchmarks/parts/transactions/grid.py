"""Two shards on two databases, with a leader and a follower for each shard, and their callers."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from threading import Lock
from typing import Any

import tao
from benchmarks.figures import HEADINGS, Findings, Round, alternate, middle, ratios
from benchmarks.measuring.encoding import FRAMED_BINARY, Exchange
from benchmarks.measuring.meters import WrongReply
from benchmarks.parts.cost.sides import Side
from benchmarks.systems.builds import THIS_BUILD, Build
from benchmarks.systems.servers import ASSOC_TYPE, Lab, follow, store
from tao.catalog.setup import init_cluster
from tests.support import NodeProcess, wait_until
from tests.support.layouts import add_second_database
from tests.support.raw import idl

# Only followers are in this zone, so a client that prefers it calls no leader.
ZONE = "followers"
TIMEOUT_S = 30
_SHARDS = ("s0", "s1")
_UPPER_HALVES = "4096-8191,12288-16383"
_ID_MARK = 0x0123456789ABCDEF
_MIGRATING = Lock()  # Alembic keeps a migration's state in globals.


@contextmanager
def two_by_two(lab: Lab, build: Build = THIS_BUILD, uncached: Sequence[tao.EdgeWrite] = ()) -> Iterator[Side]:
    """The edges in `uncached` are stored, and no node has seen them since it started."""
    # Another build has another schema, so its own commands must add the second database, which is slower.
    is_foreign = build.tree != THIS_BUILD.tree
    with ExitStack() as stack:
        urls = [stack.enter_context(lab.database()) for _ in range(2)]
        if is_foreign:
            build.tao("init", "--db", urls[0], "--shards", len(_SHARDS))
            build.tao("db", "add", "db1", urls[1], "--db", urls[0])
        else:
            with _MIGRATING:
                init_cluster(urls[0], len(_SHARDS))
                add_second_database(*urls)

        def nodes(**options: object) -> list[NodeProcess]:
            made = [build.node(urls[0], shard=shard, **options) for shard in _SHARDS]
            return [stack.enter_context(closing(node)) for node in made]

        leaders, followers = nodes(), nodes(zone=ZONE)
        with ThreadPoolExecutor(len(_SHARDS)) as pool:
            list(pool.map(NodeProcess.start, leaders))
            if is_foreign:
                build.tao("db", "move", "--slots", _UPPER_HALVES, "--to", "db1", "--yes", "--db", urls[0])
            if uncached:
                store(leaders[0], uncached)
                list(pool.map(NodeProcess.restart, leaders))
            list(pool.map(follow, followers))
        grid = Side(lab.mysql, urls, followers, leaders)
        wait_until(lambda: all(map(_knows_everyone, grid.nodes)), "every node to be in every map")
        yield grid


def _knows_everyone(node: NodeProcess) -> bool:
    with node.thrift() as stock:
        return len(stock.getClusterMap(idl().ClusterMapRequest()).nodes) == 2 * len(_SHARDS)


def total(grid: Side, counter: str) -> int:
    return sum(node.counters()[counter] for node in grid.nodes)


def compare_cpu(
    lab: Lab,
    findings: Findings,
    sides: Mapping[str, Callable[[], Round]],
    *,
    measure: str,
    at_most: float,
    load: str,
    columns: Sequence[str],
) -> None:
    """Judges the first side's server CPU over the second's, and adds a table headed by `load`."""
    if not lab.is_trial:
        alternate(sides, 1)  # The leaders open their connections to the databases.
    rounds = alternate(sides, lab.rounds)
    findings.at_most(measure, ratios(*rounds.values(), "total_us"), at_most)
    findings.table(
        [load, *(HEADINGS[name][0] for name in columns)],
        [[side, *(middle(each, name) for name in columns)] for side, each in rounds.items()],
    )


def require(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise WrongReply(f"{what}: found {found!r:.200}, not {expected!r:.200}")


class Caller(tao.Client):
    """Calls the followers, and counts its round trips. Calls that go out side by side are one."""

    def __init__(self, grid: Side, *, discover: bool = True) -> None:
        super().__init__(grid.followers[0].address, zone=ZONE, timeout_s=TIMEOUT_S, discover=discover)
        self.tally: Counter[str] = Counter()
        self.round_trips = 0
        self.cluster_map()  # Connecting is not what is measured.

    def read_counting(self, queries: list, atomic: bool) -> tuple[list, int]:
        """The results, and how many round trips they took."""
        before = self.round_trips
        results = self.read_batch(queries, atomic=atomic).results
        if self.round_trips == before:
            raise RuntimeError("tao.Client no longer sends its requests through _run, so none are counted")
        return results, self.round_trips - before

    def _run(self, work: Any) -> Any:
        self.round_trips += not hasattr(work, "send")  # A generator's requests come here one by one.
        return super()._run(work)


def stock_writes(method: str, action: int, edges: list[tuple[int, int]], data: bytes) -> Exchange:
    """Ids and versions cannot be predicted, so the reply is cut after the first write's `applied`."""
    thrift = idl()
    writes = [thrift.EdgeWrite(action, ASSOC_TYPE, *edge, data=data) for edge in edges]
    results = [thrift.WriteResult(applied=True, id=_ID_MARK, version=0)] * len(writes)
    request, reply = FRAMED_BINARY.exchange(
        method, (thrift.WriteRequest(edges=writes, objects=[]),), thrift.WriteReply(results, [], b"")
    )
    return request, reply[: reply.index(_ID_MARK.to_bytes(8))]
