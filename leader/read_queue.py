"""Reads of one database, on a bounded number of connections.

Fetches that are waiting share a statement. Those that cost in proportion to a list (deep offsets,
recounts, scans) have connections of their own, so that they hold up nothing else.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

from tao.background import Lane, Tasks, wait_for_all
from tao.errors import Overloaded, TaoError, Unavailable
from tao.storage.connections import Connections
from tao.storage.database import Database, Work
from tao.storage.engines import Purpose
from tao.storage.steps import Script, perform
from tao.upstream import is_long
from tao.wire.peer_messages import Fetch, Snapshot

log = logging.getLogger(__name__)

T = TypeVar("T")
Result = Snapshot | TaoError

_BATCH_COST = 500
_GATHER_S = 0.003
_LONG_READERS = 2
_MAX_QUEUED_LONG_READS = 64


@dataclass(slots=True, eq=False)
class _Chunk:
    fetches: list[Fetch]
    cost: int
    deadline: float
    results: asyncio.Future[list[Result]]


class ReadQueue(ABC):
    def __init__(self, database: Database, readers: int, max_queued: int, max_bytes: int) -> None:
        self.queued = 0
        self.fills = 0
        self._database = database
        self._readers = self._idle_readers = readers
        self._timer: asyncio.TimerHandle | None = None
        self._max_queued = max_queued
        self._max_bytes = max_bytes
        self._queue: deque[_Chunk] = deque()
        self._snapshots = Connections(database, Purpose.SNAPSHOT, readers)
        self._long_lane = Lane(f"long-read-{database.name}", _LONG_READERS)
        self._long_reads = 0
        self._tasks = Tasks()

    def close(self) -> None:
        self._snapshots.close()
        self._long_lane.close()

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> list[Result]:
        if self.queued and self.queued + len(fetches) > self._max_queued:
            raise Overloaded(f"the read queue of database {self._database.name} is full")
        chunks = _chunks(fetches, deadline)
        for chunk in chunks:
            if is_long(chunk.fetches[0]):
                self._tasks.spawn(self._read_long(chunk))
                continue
            self._queue.append(chunk)
            self.queued += len(chunk.fetches)
            self._call_a_reader(is_urgent=chunk.cost >= _BATCH_COST)
        await wait_for_all([chunk.results for chunk in chunks], deadline)
        results: list[Result] = []
        for chunk in chunks:
            results += chunk.results.result() if chunk.results.done() else [self._late()] * len(chunk.fetches)
        return results

    async def read_long(self, work: Work[T], start_by: float) -> T:
        if self._long_reads >= _MAX_QUEUED_LONG_READS:
            raise Overloaded(f"too many long reads are waiting for database {self._database.name}")

        def run() -> T:
            if monotonic() >= start_by:
                raise self._late()
            return self._database.run(Purpose.LONG_SNAPSHOT, work)

        self._long_reads += 1
        try:
            return await self._long_lane.run(run)
        finally:
            self._long_reads -= 1

    def _call_a_reader(self, *, is_urgent: bool) -> None:
        """While one is at work, fetches gather for its next statement, unless it proves slow."""
        if not self._idle_readers:
            return
        if is_urgent or self._idle_readers == self._readers:
            self._idle_readers -= 1
            self._tasks.spawn(self._work())
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_GATHER_S, self._stop_gathering)

    def _stop_gathering(self) -> None:
        self._timer = None
        if self._queue:
            self._call_a_reader(is_urgent=True)

    async def _work(self) -> None:
        try:
            while self._queue:
                batch = self._take_batch()
                results = iter(await self._read([fetch for chunk in batch for fetch in chunk.fetches]))
                for chunk in batch:
                    chunk.results.set_result([next(results) for _ in chunk.fetches])
        finally:
            self._idle_readers += 1

    def _take_batch(self) -> list[_Chunk]:
        batch: list[_Chunk] = []
        cost, now = 0, monotonic()
        while self._queue and cost < _BATCH_COST:
            chunk = self._queue.popleft()
            self.queued -= len(chunk.fetches)
            if chunk.deadline > now:
                batch.append(chunk)
                cost += chunk.cost
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._queue:
            self._call_a_reader(is_urgent=True)
        return batch

    async def _read_long(self, chunk: _Chunk) -> None:
        chunk.results.set_result(await self._read(chunk.fetches, long_start_by=chunk.deadline))

    @abstractmethod
    async def _read(self, fetches: list[Fetch], long_start_by: float | None = None) -> list[Result]: ...

    async def _run(self, read: Awaitable[list[Result]], count: int) -> list[Result]:
        """A failure becomes each of the `count` results."""
        self.fills += count
        try:
            return await read
        except TaoError as error:
            return [error] * count
        except Exception as error:
            log.exception("a read crashed")
            return [Unavailable(f"internal error: {error!r}")] * count

    async def _in_transaction(self, script: Script[T], long_start_by: float | None) -> T:
        if long_start_by is None:
            return await self._snapshots.run(script)
        return await self.read_long(lambda db: perform(db, script(db.dialect)), long_start_by)

    def _late(self) -> Unavailable:
        return Unavailable(f"database {self._database.name} did not answer in time")


def _cost(fetch: Fetch) -> int:
    """In units of a count, which shares its statement with the others."""
    rows = fetch.prefix + len(fetch.to_ids or ()) + (fetch.page.limit if fetch.page else 0)
    return 1 + (10 + rows // 10 if rows else 0)


def _chunks(fetches: Sequence[Fetch], deadline: float) -> list[_Chunk]:
    chunks: list[_Chunk] = []
    for fetch in fetches:
        if not chunks or chunks[-1].cost >= _BATCH_COST or is_long(fetch) or is_long(chunks[-1].fetches[0]):
            chunks.append(_Chunk([], 0, deadline, asyncio.get_running_loop().create_future()))
        chunks[-1].fetches.append(fetch)
        chunks[-1].cost += _cost(fetch)
    return chunks
