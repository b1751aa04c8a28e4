"""Everything that one leader does in one database."""

import asyncio
from functools import partial
from time import monotonic
from typing import TypeVar

from leader.feed.log import FeedLog
from leader.fencing.fence_monitor import FenceMonitor
from leader.fencing.held_slots import HeldSlots
from leader.locks.table import Locks
from leader.reads.reader import SlotReader
from leader.stream import ChangeStream
from leader.writes.committer import Committer
from leader.writes.guesses import Guesser
from leader.writes.observers import CommitObserver
from leader.writes.recounts import Recounts
from leader.writes.results_log import RecentResults
from leader.writes.trimming import keep_trimming
from leader.writes.write_queue import WriteQueue
from tao.cache.store import Cache
from tao.concurrency.background import Pacer, Signal, Tasks, Threads
from tao.concurrency.promises import Promise
from tao.messages.peer import Event, SlotScanReply, SlotScanRequest, SlotSpan
from tao.model.errors import Unavailable
from tao.model.limits import KIB
from tao.routing.actions import RECOUNT
from tao.routing.operations import Operation, has_action
from tao.routing.outcomes import decide_later
from tao.routing.transactions.records import unpack_record
from tao.settings import Settings
from tao.storage.connections.database import Database, Work
from tao.storage.connections.mysql_link import can_link
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.urls import is_sqlite
from tao.storage.reads import scans
from tao.storage.reads.types_in_use import read_types
from tao.storage.rows import transactions, write_log
from tao.storage.rows.fences import FenceOwner
from tao.storage.statements.steps import Rows

T = TypeVar("T")

_BATCHES_END_S = 1.0
_FORGET_EVERY_S = 5.0
# A page of a scan is encoded and decoded on the event loop, without a pause.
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
        feed_advanced: Signal,
    ) -> None:
        self.database = database
        self.held_slots = held_slots
        self._settings = settings
        self._cache = cache
        limits, is_local = settings.limits, is_sqlite(database.url)
        # SQLite has one writer at a time, and no round trip to save.
        at_once = 1 if is_local else settings.db_writers
        # A guessed commit may wait for a lock, and a blocking connection would wait for longer than a call
        # may take. So only connections on the event loop guess.
        self._guesser = Guesser(cache) if not is_local and can_link(database.url) else None
        self._threads = Threads(f"fences-{database.name}")
        self.writers = Connections(database, Purpose.COMMIT, at_once)
        self.fence_monitor = FenceMonitor(
            database, cluster_id, self._threads, self.writers, held_slots, stream, self, settings.lease_s
        )
        self.results = RecentResults()
        self.feed = FeedLog(database, self._threads, held_slots, feed_advanced)
        self.locks = Locks(held_slots)
        self.committer = Committer(
            database,
            self.writers,
            held_slots,
            self.locks,
            stream,
            self.results,
            self.feed,
            self._guesser,
            limits,
            observer,
        )
        self.writes = WriteQueue(
            database.name,
            self.committer,
            held_slots,
            self.locks,
            at_once,
            settings.max_queued_writes,
            limits.request_timeout_s,
        )
        self.reader = SlotReader(database, held_slots, settings.db_readers, limits.max_message)
        self._recounts = Recounts(held_slots, self.reader, self.writes)
        self.tasks = Tasks()
        self.tasks.keep_running(self.fence_monitor.run)
        self.tasks.keep_running(self._forget_old_results)
        self.tasks.keep_running(partial(keep_trimming, database))

    def close(self) -> None:
        self.held_slots.want([])
        self.locks.drop_slots_not_held()
        self.tasks.cancel()
        self._threads.close()
        self.committer.close()
        self.writes.close()
        self.writers.close()
        self.reader.close()

    def write(self, operations: list[Operation]) -> Promise:
        """Promises the operations' outcomes."""
        if has_action(operations, RECOUNT):
            return decide_later(self._recounts.submit(operations), len(operations))
        return self.writes.submit(operations)

    async def load_log(self, first: int, last: int) -> None:
        """Loads the outcomes that other leaders have lately logged for these slots, in case of resends."""
        results = self.results
        keys = await self.writers.run(partial(write_log.read_keys, first_slot=first, last_slot=last))
        unknown = {
            key: size for key, size in keys.items() if key[0] != results.term and key not in results.loaded
        }
        results.loaded.intersection_update(keys)
        for page in write_log.in_pages(unknown):
            read = partial(write_log.read_rows, keys=page)
            pacer = Pacer()
            for row in await self.writers.run(read):
                results.load([row])
                if pacer.is_due():
                    await pacer.rest()

    async def claim_in_feed(self, first: int, last: int, owner: FenceOwner) -> None:
        await self.feed.claim(first, last, owner)

    async def load_transactions(self, first: int, last: int) -> Event:
        """The caller must mark the slots as held at once, or their records will be dropped."""
        # A batch that began before the slots were let go could still finish an intent after it was read.
        if not await self.writes.finish_slots(first, last, _BATCHES_END_S):
            raise Unavailable(f"database {self.database.name} has yet to end an earlier transaction")
        read = partial(transactions.read_for_new_leader, first=first, last=last)
        records, has_removals = await self.writers.run(read)
        self.locks.load(first, last, {key: unpack_record(data) for key, data in records.items()})
        self.held_slots.has_removals |= has_removals
        known = self.held_slots.sequences
        sequences = {slot: known[slot] for slot in range(first, last + 1) if known.get(slot)}
        # An intent may be older than the time up to which this leader has said that its stream is complete.
        # So the event tells nodes which slots transactions have written.
        transacted = {slot for slot in self.results.transacted if first <= slot <= last}
        self.results.transacted -= transacted
        return Event(
            sequences=sequences,
            doubted_slots=[SlotSpan(first, last)],
            held_back=self.locks.held_back(sequences),
            transacted_slots=sorted(transacted | {slot for slot, _ in records}),
        )

    def sequence_seen(self, slot: int) -> int:
        return self._cache.entries.sequence(slot)

    def on_counters(self, counters: Rows) -> None:
        """With a slot's counters, even its first write can be guessed, and skip its read."""
        if self._guesser is not None:
            self._guesser.note_raised(counters)

    def on_lost_writes(self) -> None:
        self.results.clear()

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

    async def _forget_old_results(self) -> None:
        """Each commit also forgets a few old results. This task frees the rest once writes have stopped."""
        while True:
            await asyncio.sleep(_FORGET_EVERY_S)
            while self.results.forget_old(monotonic()):
                await Pacer().rest()
