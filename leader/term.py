"""One node's time as leader of a shard, in one epoch."""

import asyncio
import logging
from collections import Counter
from contextlib import suppress
from functools import partial
from math import inf
from time import monotonic

from leader.feed.reader import FeedReader
from leader.fencing.held_slots import HeldSlots
from leader.inverses.counterparts import Counterparts
from leader.inverses.pairs import Pairs
from leader.inverses.sweeper import sweep_outbox
from leader.moves.runner import MoveRunner
from leader.store import Store
from leader.stream import ChangeStream
from leader.sweeps.expiry import sweep_expired_objects
from leader.sweeps.feed import FeedTrimmer
from leader.sweeps.recovery import Recovery
from leader.writes.observers import CommitObserver
from leader.writes.trimming import keep_trimming
from tao.cache.store import Cache
from tao.catalog.databases import Databases
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Tasks
from tao.concurrency.promises import Promise, resolved
from tao.messages.peer import (
    Event,
    FeedPullReply,
    FeedReadReply,
    FeedReadRequest,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    StreamPosition,
)
from tao.model.errors import NotMine, SetupError
from tao.model.keys import slot_of_key
from tao.routing.actions import MATCH, REORDER
from tao.routing.forwarder import Forwarder
from tao.routing.operations import Operation
from tao.routing.outcomes import decide_later, failed_with
from tao.settings import Settings

log = logging.getLogger(__name__)

_DRAIN_S = 0.25


class Term:
    lag_s = 0.0

    def __init__(
        self,
        settings: Settings,
        epoch: int,
        watcher: CatalogWatcher,
        databases: Databases,
        cache: Cache,
        forwarder: Forwarder,
        observer: CommitObserver,
    ) -> None:
        self.epoch = epoch
        self.lease_until = 0.0
        self.renewed_at = -inf
        self.is_followed = False  # Whether any node has asked for this term's stream.
        self.fenced_out = False
        self.max_fetches: int | None = settings.db_readers
        self.stream = ChangeStream(settings.stream_backlog, cache.apply)
        self.stores: dict[str, Store] = {}
        self._recoveries: dict[str, Recovery] = {}
        self._settings = settings
        self._watcher = watcher
        self._databases = databases
        self._layout: Layout | None = None
        self._accepting = True
        self._closed = False
        self._forwarder = forwarder
        self._cache = cache
        self._observer = observer
        self.counterparts = Counterparts(watcher, databases, settings.max_message)
        self._pairs = Pairs(watcher, self.counterparts)
        self._withheld = range(0)
        self._unusable: set[str] = set()  # The databases whose URLs this node cannot use.
        self._moves = MoveRunner(epoch, forwarder.router, databases, cache, self.serves, self.withhold)
        self._feed = FeedReader(watcher, databases, lambda: [store.feed for store in self.stores.values()])
        self._feed_trimmer = FeedTrimmer(settings.shard, watcher, databases)
        self._tasks = Tasks()
        self._trimming: dict[str, asyncio.Task[None]] = {}
        self._tasks.keep_running(self._feed_trimmer.run)
        self._tasks.keep_running(self._feed.keep_dropping_old_entries)
        self.follow_layout()

    @property
    def position(self) -> StreamPosition:
        return self.stream.position

    @property
    def authoritative(self) -> bool:
        """Whether a recent lease renewal or fence probe shows that no other node leads."""
        now = monotonic()
        if self.fenced_out or now < self.lease_until:
            return not self.fenced_out
        return now < min((store.fence_monitor.confirmed_until for store in self.stores.values()), default=0)

    @property
    def ready(self) -> bool:
        """The fences of all of the shard's slots have been raised."""
        return (
            self._accepting
            and not self._unusable
            and not any(store.held_slots.missing() for store in self.stores.values())
        )

    @property
    def complete_until(self) -> float:
        """The stream has this shard's part of every transaction that was decided before this time."""
        if not self.ready:
            return -inf
        monitors = [store.fence_monitor for store in self.stores.values()]
        checked_at = min([max(each.confirmed_at, each.raised_at) for each in monitors], default=-inf)
        return min(
            [max(self.renewed_at, checked_at), *[each.locks.oldest_intent() for each in self.stores.values()]]
        )

    def serves(self, slot: int) -> bool:
        for store in self.stores.values():  # noqa: SIM110 (a loop is faster, and each miss asks)
            if store.held_slots.owner(slot) is not None:
                return True
        return False

    def counters(self) -> Counter[str]:
        counters: Counter[str] = Counter()
        for name, store in self.stores.items():
            counters.update(
                database_fills=store.reader.fills,
                commits=store.committer.commits,
                commits_without_read=store.committer.commits_without_read,
                repeated_writes=store.committer.repeats,
                queued_writes=store.writes.waiting(),
                lock_waits=store.locks.waits,
                transactions_recovered=self._recoveries[name].recovered,
            )
        in_doubt = {id_ for each in self._recoveries.values() for id_ in each.in_doubt()}
        counters["transactions_in_doubt"] = len(in_doubt)
        counters.update(self._feed_trimmer.counters(), feed_database_reads=self._feed.database_reads)
        return counters

    def follow_layout(self) -> None:
        layout = self._watcher.view.layout
        if layout is self._layout or not self._accepting:
            return
        self._layout = layout
        names = {span.placement.database for span in layout.slots.of(shard=self._settings.shard)}
        for name in self.stores.keys() - names:
            self.stores.pop(name).close()
        self._unusable = set()
        for name in names - self.stores.keys():
            try:
                self._open_store(name, layout)
            except SetupError as error:
                log.error("cannot use database %s: %s", name, error)
                self._unusable.add(name)
        self._request_slots(layout)
        self._trim_databases_without_slots(layout)
        self._moves.follow_layout()
        self.stream.interrupt()  # Followers learn of the new map from their next heartbeat.
        self._feed.advanced.notify()

    async def withhold(self, slots: range) -> None:
        """Stops serving these slots, and has every node of the shard stop trusting its entries for them."""
        self._withheld = slots
        if self._accepting:
            self._request_slots(self._watcher.view.layout)
        if slots:
            self.stream.publish(Event(doubted_slots=[SlotSpan(slots[0], slots[-1])]))
            if (store := self.stores.get(self._database_of(slots[0]))) is not None:
                await store.writes.finish_running(_DRAIN_S)

    def _trim_databases_without_slots(self, layout: Layout) -> None:
        """Moves leave rows of the write log in such a database, and it has no leader of its own."""
        is_mine = layout.slots.placements[0].shard == self._settings.shard
        names = [name for name in layout.database_urls if is_mine and not any(layout.slots.of(database=name))]
        for name in sorted(self._trimming.keys() - names):
            self._trimming.pop(name).cancel()
        for name in names:
            if name not in self._trimming:
                with suppress(SetupError):  # The node's watch on the databases reports a bad URL.
                    trim = partial(keep_trimming, self._databases.named(name, layout))
                    self._trimming[name] = self._tasks.keep_running(trim)

    def _request_slots(self, layout: Layout) -> None:
        for name, store in self.stores.items():
            ranges = layout.slots.of(shard=self._settings.shard, database=name)
            store.held_slots.want(part for span in ranges for part in span.without(self._withheld))
            store.held_slots.inverses, store.held_slots.map_version = layout.inverses, layout.version
            store.held_slots.namespaces, store.held_slots.unique = layout.namespaces, layout.unique
            store.held_slots.feed_spaces = layout.feed.spaces
            store.fence_monitor.wake()

    async def drain(self, timeout_s: float) -> None:
        """Refuses all further work, and waits for the transactions under way."""
        self._stop_accepting()
        deadline = monotonic() + timeout_s
        for store in self.stores.values():
            await store.writes.finish_running(deadline - monotonic())

    def close(self) -> None:
        self._accepting = False
        self._closed = True
        self.counterparts.close()
        self._tasks.cancel()
        self._feed_trimmer.close()
        self._feed.close()
        self._moves.close()
        for store in self.stores.values():
            store.close()
        self.stream.interrupt()

    def fetch(self, fetches: list[Fetch], deadline: float) -> Promise:
        try:
            return self._store_of(slot_of_key(fetches[0].key)).reader.start_fetch(fetches, deadline)
        except NotMine as error:
            return resolved([error] * len(fetches))

    def write(self, operations: list[Operation]) -> Promise:
        try:
            store = self._store_of(operations[0].slot)
        except NotMine as error:
            return resolved([failed_with(error)] * len(operations))
        if operations[0].action in (MATCH, REORDER):
            return decide_later(self._pairs.match(store, operations), len(operations))
        if self._watcher.view.layout.filling:
            return decide_later(self._pairs.join(store, operations), len(operations))
        return store.write(operations)

    def carry(self, after: StreamPosition | None, follower_id: int | None) -> list[bytes] | None:
        return self.stream.carry(after, follower_id)

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        store = self._store_of(request.span.first_slot)
        if request.for_feed:
            return await self._feed.witness_scan(store.feed, request, store.scan, deadline)
        return await store.scan(request, deadline)

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        return await self._store_of(span.first_slot).types(span, from_id, deadline)

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        slots = range(span.first_slot, span.last_slot + 1)
        return await self._store_of(span.first_slot).reader.sequences(slots, deadline)

    async def read_feed(self, request: FeedReadRequest, deadline: float) -> FeedReadReply:
        if request.fresh and not self.authoritative:
            raise self._not_mine("cannot confirm that it still leads")
        return await self._feed.read(self._store_of(request.place.slots[0]).feed, request, deadline)

    async def pull_feed(self, after: dict[int, int], deadline: float) -> FeedPullReply:
        if not self._accepting:
            raise self._not_mine("has stopped leading")
        return await self._feed.pull(after, deadline)

    async def pull(self, after: StreamPosition | None, deadline: float, follower_id: int | None) -> PullReply:
        self.is_followed = True
        wait_s = 0 if self._closed or self.fenced_out else deadline - monotonic()
        events, position = await self.stream.next(after, wait_s, follower_id)
        if not events and (self._closed or self.fenced_out):
            raise self._not_mine("has stopped leading")
        version = self._watcher.view.layout.version
        return self.stream.reply(events, position, self, version, self._cache.state)

    def _open_store(self, name: str, layout: Layout) -> None:
        database = self._databases.named(name, layout)
        held_slots = HeldSlots(self.epoch, self._fence_out, self._watcher.poll_soon)
        self.stores[name] = store = Store(
            self._settings,
            database,
            layout.cluster_id,
            held_slots,
            self.stream,
            self._cache,
            self._observer,
            self._feed.advanced,
        )
        forwarder, settings = self._forwarder, self._settings
        self._recoveries[name] = Recovery(
            store.locks, forwarder.transactions.steps, store.tasks, settings.lease_s
        )
        store.tasks.keep_running(self._recoveries[name].run)
        store.tasks.keep_running(lambda: sweep_outbox(store, forwarder))
        store.tasks.keep_running(lambda: sweep_expired_objects(store, forwarder, settings.sweep_interval_s))

    def _database_of(self, slot: int) -> str:
        return self._watcher.view.layout.slots.placements[slot].database

    def _store_of(self, slot: int) -> Store:
        store = self.stores.get(name := self._database_of(slot))
        if name in self._unusable:  # The reason may name an account.
            raise self._not_mine(f"cannot use the URL of database {name}: its log says why")
        if store is None or not self._accepting:
            raise self._not_mine(f"is not serving slot {slot}")
        if store.held_slots.owner(slot) is None and store.fence_monitor.failures.reason is not None:
            reason = store.database.shown(store.fence_monitor.failures.reason)
            raise self._not_mine(f"cannot raise its fences: {reason}")
        return store

    def _not_mine(self, why: str) -> NotMine:
        return NotMine(f"the leader of shard {self._settings.shard} {why}", self._watcher.view.layout.version)

    def _stop_accepting(self) -> None:
        self._moves.close()
        self._accepting = False
        for store in self.stores.values():
            store.held_slots.want([])

    def _fence_out(self) -> None:
        self.fenced_out = True
        self._stop_accepting()
        self.stream.interrupt()
        self._watcher.poll_soon()
