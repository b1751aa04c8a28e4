"""An atomic read of cached keys beside a plain batch: the nodes' CPU, and how often it takes one round."""

import random
from collections.abc import Callable
from functools import cache, partial
from itertools import count
from statistics import median
from time import sleep

import tao
from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.encoding import FRAMED_BINARY, Exchange
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.meters import cpu_seconds
from benchmarks.measuring.workers import run_scripts
from benchmarks.parts.cost.sides import GREETING, Side
from benchmarks.parts.transactions.grid import Caller, require, stock_writes, total
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, edge_writes, store
from tests.support.raw import idl

KEYS, WRITES, EDGES = 20, 5, 5
CALLERS = 8
CPU_TARGET, ONE_ROUND_TARGET = 1.3, 99
_PAGE = 10  # It is longer than a list, so no reply has a cursor.
_CALLS = 3_200  # In a round.
_CALLS_FOR_EACH_TRANSACTION = 100
_DIFFERENT_READS = 1_000
_WARMED_AT_ONCE = 200

# The lists that a call is about, and the data that it writes if it is a transaction.
Call = tuple[tuple[int, ...], bytes | None]


def _to_ids(id_: int) -> list[int]:
    return [id_ + number for number in range(1, EDGES + 1)]


def _queries(ids: tuple[int, ...]) -> list:
    """Half are pages, and half are counts."""
    pages = [tao.PageQuery(ASSOC_TYPE, id_, _PAGE, ids_only=True) for id_ in ids[::2]]
    return pages + [tao.CountQuery(ASSOC_TYPE, id_) for id_ in ids[1::2]]


def _answers(ids: tuple[int, ...]) -> list:
    return [_to_ids(id_) for id_ in ids[::2]] + [EDGES for _ in ids[1::2]]


@cache
def _stock_read(ids: tuple[int, ...], atomic: bool) -> Exchange:
    thrift = idl()
    queries = [thrift.Query(page=thrift.PageQuery(ASSOC_TYPE, id_, _PAGE, idsOnly=True)) for id_ in ids[::2]]
    queries += [thrift.Query(count=thrift.CountQuery(ASSOC_TYPE, id_)) for id_ in ids[1::2]]
    results = [thrift.QueryResult(toIds=_to_ids(id_)) for id_ in ids[::2]]
    results += [thrift.QueryResult(count=EDGES) for _ in ids[1::2]]
    method = "readAtomic" if atomic else "readBatch"
    return FRAMED_BINARY.exchange(method, (thrift.ReadRequest(queries),), thrift.ReadReply(results, False))


class _ListCaller(Caller):
    def read(self, ids: tuple[int, ...], atomic: bool) -> list:
        results, round_trips = self.read_counting(_queries(ids), atomic)
        self.tally["repeated"] += round_trips > 1
        return [result.to_ids or result.count for result in results]

    def write(self, ids: tuple[int, ...], data: bytes) -> bool:
        writes = [tao.EdgeWrite(tao.EdgeAction.SET_DATA, ASSOC_TYPE, id_, id_ + 1, data) for id_ in ids]
        return all(result.applied for result in self.write_batch(writes, atomic=True).edges)


class _Lists:
    """Transactions change only the data of edges, so that each read's answer is known beforehand."""

    def __init__(self, lab: Lab, grid: Side) -> None:
        self._grid, self._random, self._numbers = grid, random.Random(0), count()
        self._pids = [node.pid for node in grid.nodes]
        self._size = lab.sized(_CALLS, least=2 * _CALLS_FOR_EACH_TRANSACTION)
        self.ids = self._random.sample(range(1, 2**62), lab.sized(10_000, least=2 * KEYS))
        self._reads = [self._some(KEYS) for _ in range(lab.sized(_DIFFERENT_READS, least=20))]
        store(grid.leaders[0], (write for id_ in self.ids for write in edge_writes(id_, _to_ids(id_))))
        grid.finish_database_work()
        for node in grid.nodes:
            with connect(node) as client:
                for start in range(0, len(self.ids), _WARMED_AT_ONCE):
                    some = self.ids[start : start + _WARMED_AT_ONCE]
                    client.read_batch([tao.PageQuery(ASSOC_TYPE, id_, _PAGE) for id_ in some])
        before_s, idle_s = cpu_seconds(self._pids), min(2, 10 * lab.scale)
        sleep(idle_s)
        self._idle_share = (cpu_seconds(self._pids) - before_s) / idle_s

    def play(self, send: Callable[[list[Call], bool], Round], atomic: bool, has_transactions: bool) -> Round:
        calls: list[Call] = [(ids, None) for ids in self._random.choices(self._reads, k=self._size)]
        written = self._size // _CALLS_FOR_EACH_TRANSACTION if has_transactions else 0
        for index in self._random.sample(range(self._size), written):
            calls[index] = (self._some(WRITES), b"%d" % next(self._numbers))
        names = ("cache_misses", "atomic_read_holds", "transactions")
        before = [total(self._grid, name) for name in names]
        measured = send(calls, atomic)
        misses, holds, committed = (total(self._grid, n) - was for n, was in zip(names, before, strict=True))
        require("transactions committed", committed, written)
        if not has_transactions:
            require("reads that missed the cache", misses, 0)
        # A client's read is held only when it is repeated. A read that is held twice counts as two.
        slow = max(holds, measured.get("repeated", 0))
        return {
            "cpu_us": 1e6 / measured["per_cpu_second"] - 1e6 * self._idle_share / measured["per_second"],
            "one_round": 100 * (1 - slow / (self._size - written)),
        }

    def from_python(self, calls: list[Call], atomic: bool) -> Round:
        steps = [
            ("write", (ids, data), True) if data else ("read", (ids, atomic), _answers(ids))
            for ids, data in calls
        ]
        scripts = [steps[index::CALLERS] for index in range(CALLERS)]
        return run_scripts(partial(_ListCaller, self._grid), scripts, self._pids)

    def from_stock(self, calls: list[Call], atomic: bool) -> Round:
        write = partial(stock_writes, "writeAtomic", idl().EdgeAction.SET_DATA)
        exchanges = [
            write([(id_, id_ + 1) for id_ in ids], data) if data else _stock_read(ids, atomic)
            for ids, data in calls
        ]
        port = self._grid.followers[0].port
        return run_round(
            Target("tao", port, self._pids, exchanges, GREETING, only_reply_starts=True), CALLERS
        )

    def _some(self, size: int) -> tuple[int, ...]:
        return tuple(self._random.sample(self.ids, size))


def measure(lab: Lab, grid: Side, findings: Findings) -> None:
    lists, rows = _Lists(lab, grid), []
    senders = {"tao.Client": lists.from_python, "a stock client": lists.from_stock}
    for has_transactions in (False, True):
        for caller, send in senders.items():
            sides = {
                name: partial(lists.play, send, name == "atomic", has_transactions)
                for name in ("atomic", "plain")
            }
            if not lab.is_trial:
                alternate(sides, 1)  # The nodes connect to each other.
            atomic, plain = alternate(sides, lab.rounds).values()
            case = f"from {caller}" + ", 1% transactions" * has_transactions
            over, one_round = ratios(atomic, plain, "cpu_us"), [each["one_round"] for each in atomic]
            findings.at_most(f"An atomic read {case}, CPU over a plain batch", over, CPU_TARGET)
            if has_transactions:
                findings.at_least(f"Atomic reads {case}, % in one round", one_round, ONE_ROUND_TARGET)
            costs = [f"{median(each['cpu_us'] for each in side):,.0f}" for side in (atomic, plain)]
            rows.append([f"{KEYS} keys {case}", *costs, spread(over, ".2f"), spread(one_round, ".2f")])
    findings.table(["Nodes' CPU for a call", "Atomic, µs", "Plain, µs", "Ratio", "In one round, %"], rows)
    findings.blocks.append(
        f"{CALLERS} callers read pages and counts of {len(lists.ids):,} cached lists. A stock client calls"
        f" one follower. A transaction writes to {WRITES} of the same lists, and its CPU is in both columns."
        " What the nodes use while idle is left out."
    )
