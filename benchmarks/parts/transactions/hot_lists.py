"""The rounds that each atomic read takes, while transactions add edges to its lists at a set rate."""

import asyncio
from contextlib import ExitStack
from functools import partial
from time import monotonic, sleep

import tao
from benchmarks.figures import Findings
from benchmarks.measuring.workers import run_scripts
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import TIMEOUT_S, ZONE, Caller, require
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, Lab
from tests.support.layouts import ids_in_quarters
from tests.support.raw import idl

WRITES_PER_S = 500
ROUNDS_TARGET = 3
_LEAST_WRITES_PER_S = 490  # The last writes end a little after they were due.
_WRITES_AT_ONCE = 64
_SECONDS = 5
_PAGE = 10
_PAUSE_S = 0.002  # A reader that never paused would take a core from the writes.


class _HotCaller(Caller):
    def __init__(self, grid: Side, ids: list[int], discover: bool) -> None:
        super().__init__(grid, discover=discover)
        self._grid, self._ids = grid, ids

    def write(self, batches: int) -> None:
        began = monotonic()
        asyncio.run(self._write_on_time(batches))
        self.tally["writes_per_second"] = batches / (monotonic() - began)

    def read_until(self, batches: int) -> None:
        """As the only reader, it has caused each hold that the nodes count."""
        queries = [tao.CountQuery(ASSOC_TYPE, id_) for id_ in self._ids]
        queries += [tao.PageQuery(ASSOC_TYPE, id_, _PAGE, ids_only=True) for id_ in self._ids]
        with ExitStack() as stack:
            nodes = [stack.enter_context(node.thrift()) for node in self._grid.nodes]

            def holds() -> int:
                request = idl().NodeStatsRequest()
                return sum(node.getNodeStats(request).counters["atomic_read_holds"] for node in nodes)

            held, seen, changed_at = holds(), 0, monotonic()
            while seen < batches and monotonic() < changed_at + TIMEOUT_S:
                results, round_trips = self.read_counting(queries, True)
                earlier, held = held, holds()
                self.tally[f"rounds {round_trips + held - earlier}"] += 1
                counts, pages = results[: len(self._ids)], results[len(self._ids) :]
                lists = [(each.count, page.to_ids or []) for each, page in zip(counts, pages, strict=True)]
                require("lists that are written together", lists, lists[:1] * len(lists))
                if lists[0][0] != seen:
                    seen, changed_at = lists[0][0], monotonic()
                sleep(_PAUSE_S)
        require("edges in each list", seen, batches)

    async def _write_on_time(self, batches: int) -> None:
        numbers, began = iter(range(batches)), monotonic()

        async def write_some(client: tao.AsyncClient) -> None:
            for number in numbers:
                await asyncio.sleep(began + number / WRITES_PER_S - monotonic())
                put = partial(tao.EdgeWrite, tao.EdgeAction.PUT, ASSOC_TYPE, time=NEWEST_MS + number)
                await client.write_batch([put(id_, number + 1) for id_ in self._ids], atomic=True)

        async with tao.AsyncClient(self._grid.followers[0].address, zone=ZONE, timeout_s=TIMEOUT_S) as client:
            await asyncio.gather(*(write_some(client) for _ in range(_WRITES_AT_ONCE)))


def measure(lab: Lab, grid: Side, findings: Findings) -> None:
    batches, rows, rates = lab.sized(_SECONDS * WRITES_PER_S, least=100), [], []
    # Without the map, a client sends the whole read to one follower, as a stock client does.
    for number, (reader, discover) in enumerate(
        {"from tao.Client": True, "through one follower": False}.items()
    ):
        ids = ids_in_quarters(1 + number)[::3]  # They share neither a shard nor a database.
        scripts = [[("write", (batches,), None)], [("read_until", (batches,), None)]]
        measured = run_scripts(partial(_HotCaller, grid, ids, discover), scripts, [grid.mysql.pid])
        reads = {int(name.split()[1]): n for name, n in measured.items() if name.startswith("rounds ")}
        findings.at_most(
            f"Most rounds of an atomic read of busy lists, {reader}", [max(reads)], ROUNDS_TARGET, "d"
        )
        rates.append(measured["writes_per_second"])
        shares = [f"{reads.get(rounds, 0) / sum(reads.values()):.1%}" for rounds in (1, 2, 3)]
        rows.append([f"Read {reader}", f"{rates[-1]:,.0f}", f"{sum(reads.values()):,}", *shares, max(reads)])
    findings.at_least("Writes a second to each of those lists", [min(rates)], _LEAST_WRITES_PER_S, ",.0f")
    findings.table(
        ["Busy lists", "Writes a second", "Reads", "One round", "Two", "Three", "Most rounds"], rows
    )
    findings.blocks.append(
        "Each transaction adds an edge to two lists, on different shards and databases, and one reader reads"
        " both. A round is a round trip of the client's, or a hold that a node takes."
    )
