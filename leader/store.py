"""Everything that one leader does in one database."""

import asyncio
import contextlib
from collections.abc import Sequence
from functools import partial
from time import monotonic
from typing import TypeVar

from leader.fencing.fence_monitor import FenceMonitor
from leader.fencing.held_slots import HeldSlots
from leader.reads.reader import SlotReader
from leader.stream import ChangeStream
from leader.writes.committer import CommitObserver, Committer
from leader.writes.guesses import Guesser
from leader.writes.recounts import Recounts
from leader.writes.write_queue import WriteQueue
from tao.cache.store import Cache
from tao.concurrency.background import Tasks, Threads
from tao.messages.peer import CommitReply, SlotScanReply, SlotScanRequest, SlotSpan
from tao.messages.public import ObjectAction, ObjectWrite
from tao.model.errors import TaoError, Unavailable
from tao.model.limits import KIB
from tao.model.writes import Write, is_recount
from tao.settings import Settings
from tao.storage.connections.database import Database, Work
from tao.storage.connections.mysql_link import can_link
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.urls import is_sqlite
from tao.storage.reads import scans
from tao.storage.reads.types_in_use import read_types
from tao.storage.rows import objects
from tao.storage.rows.fences import FenceOwner

T = TypeVar("T")

_SWEEP_BATCH = 500
# A page is encoded and decoded at one go, on the event loop.
_MAX_SCAN_BYTES = 512 * KIB


class Store:
    def __init__(
        self,
        settings: Settings,
        database: Database,
        cluster_id: str,
        held_slots: HeldSlots,
        stream: ChangeStream,
        cache: Cache,
        observer: CommitObserver,
    ) -> None:
        self.database = database
        self.held_slots = held_slots
        self._settings = settings
        limits, is_local = settings.limits, is_sqlite(database.url)
        # SQLite has one writer at a time, and no round trip to save.
        transactions = 1 if is_local else settings.db_writers
        # A blocking connection waits for a lock for longer than a call may take.
        guesser = Guesser(cache) if not is_local and can_link(database.url) else None
        self._threads = Threads(f"fences-{database.name}")
        self.writers = Connections(database, Purpose.COMMIT, transactions)
        self.fence_monitor = FenceMonitor(
            database,
            cluster_id,
            self._threads,
            self.writers,
            held_slots,
            stream,
            guesser.note_raised if guesser else None,
            settings.lease_s,
        )
        self.committer = Committer(
            self.writers, held_slots, stream, guesser, limits, self.fence_monitor.wake, observer
        )
        self.writes = WriteQueue(
            database.name,
            self.committer,
            stream,
            transactions,
            settings.max_queued_writes,
            limits.request_timeout_s,
        )
        self.reader = SlotReader(database, held_slots, settings.db_readers, limits.max_message)
        self._recounts = Recounts(held_slots, self.reader, self.writes)
        self.tasks = Tasks()
        self.tasks.keep_running(self.fence_monitor.run)
        self.tasks.keep_running(self._sweep_expired_objects)

    def close(self) -> None:
        self.held_slots.want([])
        self.tasks.cancel()
        self._threads.close()
        self.writers.close()
        self.reader.close()

    async def commit(self, writes: Sequence[Write], deadline: float, *, atomic: bool = False) -> CommitReply:
        if not atomic and any(map(is_recount, writes)):
            return await self._recounts.submit(writes, deadline)
        return await self.writes.submit(writes, deadline, atomic=atomic)

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        owner, max_bytes = self._owner_of(request.span), min(_MAX_SCAN_BYTES, self._settings.max_message // 4)
        return await self._read(
            partial(scans.scan, request=request, owner=owner, max_bytes=max_bytes), deadline
        )

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        return await self._read(
            partial(read_types, span=span, from_id=from_id, owner=self._owner_of(span)), deadline
        )

    def _owner_of(self, span: SlotSpan) -> FenceOwner:
        if (owner := self.held_slots.owner(span.first_slot)) is None:
            raise self.reader.not_readable(span.first_slot)
        return owner

    async def _read(self, work: Work[T], deadline: float) -> T:
        try:
            return await asyncio.wait_for(self.reader.read_long(work, deadline), deadline - monotonic())
        except TimeoutError:
            raise Unavailable(f"database {self.database.name} did not answer in time") from None

    async def _sweep_expired_objects(self) -> None:
        """Deletes the rows of expired objects, which readers already treat as absent."""
        interval_s = self._settings.sweep_interval_s
        while True:
            await asyncio.sleep(interval_s)
            with contextlib.suppress(TaoError):  # The fence monitor reports a database in trouble.
                while spans := self.held_slots.wanted_spans():
                    find = partial(objects.find_expired, spans=spans, limit=_SWEEP_BATCH)
                    ids = await self.reader.read_long(find, monotonic() + interval_s)
                    removals = [ObjectWrite(ObjectAction.REMOVE, id=each, if_version=0) for each in ids]
                    if not removals:
                        break
                    reply = await self.writes.submit(removals, monotonic() + interval_s)
                    if len(ids) < _SWEEP_BATCH or any(result.error for result in reply.objects):
                        break
