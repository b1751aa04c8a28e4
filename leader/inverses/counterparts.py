"""Reading the other direction of edges, which may be in any database, and clearing their outbox rows."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from math import inf
from time import monotonic

from tao.catalog.databases import Databases
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.batching import BatchLimits, Item, TaskBatcher
from tao.model.errors import Overloaded, SetupError, TaoError
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import EdgeKey
from tao.storage.connections.database import Database
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.rows import outbox
from tao.storage.rows.outbox import EdgeState

_BATCH_EDGES = 256
_READERS = 2
_READS = BatchLimits(_READERS, _BATCH_EDGES, gather_s=0.005, min_weight=_BATCH_EDGES)
_ACKNOWLEDGEMENTS = BatchLimits(1, 4 * _BATCH_EDGES)
# No caller waits for an acknowledgement, and each batch of acknowledgements costs a commit.
_ACKNOWLEDGE_EVERY_S = 0.05
_MAX_WAITING = 50_000


class _Read(Item):
    def __init__(self, edges: list[EdgeKey], deadline: float) -> None:
        super().__init__(len(edges), deadline)
        self.edges = edges
        self.seen: asyncio.Future[dict[EdgeKey, EdgeState]] = asyncio.get_running_loop().create_future()


class _Acknowledgement(Item):
    def __init__(self, weight: int) -> None:
        super().__init__(weight, inf)
        self.finished: dict[EdgeKey, int] = {}
        self.delivered: dict[EdgeKey, int] = {}


class _InDatabase:
    def __init__(self, database: Database, max_bytes: int) -> None:
        self.database = database
        self.reads = TaskBatcher(_READS, self._read, _give_nothing)
        self.acknowledgements = TaskBatcher(
            _ACKNOWLEDGEMENTS, self._acknowledge, lambda _item, _started: None
        )
        self._max_bytes = max_bytes
        self._statements = Connections(database, Purpose.SINGLE_READ, _READERS)
        self._transactions = Connections(database, Purpose.SNAPSHOT, _READERS)
        self._writers = Connections(database, Purpose.COMMIT, 1)
        self._closed = False

    def close(self) -> None:
        self._closed = True
        for connections in (self._statements, self._transactions, self._writers):
            connections.close()

    async def _read(self, reads: list[_Read]) -> None:
        seen: dict[EdgeKey, EdgeState] = {}
        with contextlib.suppress(TaoError, SetupError):
            seen = (
                {}
                if self._closed
                else await self._read_edges([each for read in reads for each in read.edges])
            )
        for read in reads:
            if not read.seen.done():
                read.seen.set_result({edge: seen[edge] for edge in read.edges if edge in seen})

    async def _read_edges(self, edges: list[EdgeKey]) -> dict[EdgeKey, EdgeState]:
        seen = await self._statements.run(partial(outbox.read_at_once, wanted=edges))
        if large := [edge for edge, each in seen.items() if each.row is not None and each.row.data is None]:
            for edge in large:
                del seen[edge]
            seen |= await self._transactions.run(
                partial(outbox.read_whole, wanted=large, budget=self._max_bytes)
            )
        return seen

    async def _acknowledge(self, items: list[_Acknowledgement]) -> None:
        finished = {edge: version for each in items for edge, version in each.finished.items()}
        delivered = {edge: version for each in items for edge, version in each.delivered.items()}
        with contextlib.suppress(TaoError, SetupError):
            if not self._closed:
                await self._writers.run(partial(outbox.acknowledge, finished=finished, delivered=delivered))
        if self.acknowledgements.queued < _BATCH_EDGES:
            await asyncio.sleep(_ACKNOWLEDGE_EVERY_S)


class Counterparts:
    def __init__(self, watcher: CatalogWatcher, databases: Databases, max_bytes: int) -> None:
        self._watcher = watcher
        self._databases = databases
        self._max_bytes = max_bytes
        self._in_database: dict[str, _InDatabase] = {}
        self._closed = False

    def close(self) -> None:
        self._closed = True
        for each in self._in_database.values():
            each.close()

    async def read(
        self, layout: Layout, wanted: Iterable[EdgeKey], deadline: float
    ) -> dict[EdgeKey, EdgeState]:
        """Reads the edges with their data, no earlier than this call.

        Those that cannot be read are left out.
        """
        groups = self._by_database(layout, wanted)
        reads = [self._read_from(each, layout, edges, deadline) for each, edges in groups.items()]
        if len(reads) == 1:
            return await reads[0]
        return {edge: each for seen in await asyncio.gather(*reads) for edge, each in seen.items()}

    def acknowledge(self, layout: Layout, versions: Mapping[EdgeKey, int]) -> None:
        """Clears outbox rows that were read under `layout`.

        If this is lost, they are only delivered again.
        """
        for each, edges in self._by_database(layout, versions).items():
            for start in range(
                0, len(edges) if each.acknowledgements.queued < _MAX_WAITING else 0, _BATCH_EDGES
            ):
                some = edges[start : start + _BATCH_EDGES]
                item = _Acknowledgement(len(some))
                for edge in some:
                    is_kept = layout.inverses[edge.assoc_type].phase is InversePhase.FILLING
                    (item.delivered if is_kept else item.finished)[edge] = versions[edge]
                each.acknowledgements.add(item)

    def _by_database(self, layout: Layout, edges: Iterable[EdgeKey]) -> dict[_InDatabase, list[EdgeKey]]:
        by_name: defaultdict[str, list[EdgeKey]] = defaultdict(list)
        for edge in () if self._closed else edges:
            by_name[layout.slots.placements[edge.slot].database].append(edge)
        groups = {}
        for name, its_edges in by_name.items():
            with contextlib.suppress(SetupError):
                groups[self._open(self._databases.named(name, layout))] = its_edges
        return groups

    def _open(self, database: Database) -> _InDatabase:
        if database.name not in self._in_database:
            self._in_database[database.name] = _InDatabase(database, self._max_bytes)
        return self._in_database[database.name]

    async def _read_from(
        self, source: _InDatabase, layout: Layout, edges: list[EdgeKey], deadline: float
    ) -> dict[EdgeKey, EdgeState]:
        """Reads a part at a time, so that other callers' reads come between the parts."""
        if source.reads.queued > _MAX_WAITING:
            raise Overloaded(f"too many inverse edges are waiting for database {source.database.name}")
        seen: dict[EdgeKey, EdgeState] = {}
        budget = self._max_bytes
        for start in range(0, len(edges), _BATCH_EDGES):
            some = edges[start : start + _BATCH_EDGES]
            source.reads.add(read := _Read(some, deadline))
            found = outbox.agreeing_with(layout.slots, await read.seen)
            seen |= found
            if any(edge not in found for edge in some):
                self._watcher.poll_soon()
            budget -= sum([len(each.row.data or b"") for each in found.values() if each.row is not None])
            if budget < 0 or monotonic() >= deadline:
                break
        return seen


def _give_nothing(read: _Read, _has_started: bool) -> None:
    if not read.seen.done():
        read.seen.set_result({})
