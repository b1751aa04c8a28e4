"""Puts the follower's parts together. Every node has a follower, whether it leads or not."""

from collections.abc import Callable

from follower.activity.recent import Activity
from follower.api.calls import Handlers
from follower.api.node import NodeCalls
from follower.api.peers import CacheCalls, LeaderHandlers
from follower.feed.watching import Watching
from follower.reads.atomic import AtomicReads
from follower.reads.fills import Fills
from follower.reads.finding import Finder
from follower.reads.misses import Reads
from follower.reads.scans import Scans
from follower.reads.stale import FetchFromReplicas, StaleReads
from follower.removals.clearing import Clearing
from follower.walks.calls import Walks
from follower.writes.forwarding import Writes
from follower.writes.request_ids import RequestIds
from tao.cache.store import ALL_SLOTS, Cache
from tao.catalog.upgrade import UpgradeGate, excludes_old_nodes
from tao.messages.peer import SlotSpan
from tao.messages.public import NodeStats
from tao.model.slots import SLOT_COUNT, spans_of
from tao.routing.forwarder import Forwarder
from tao.routing.links.other_shards import OtherShards
from tao.routing.router import Router
from tao.routing.subscription import Subscription
from tao.routing.upstream import LocalLeader
from tao.settings import Settings


class Follower:
    def __init__(
        self,
        settings: Settings,
        cache: Cache,
        activity: Activity,
        router: Router,
        other_shards: OtherShards,
        gate: UpgradeGate,
        leader_calls: LeaderHandlers,
        add_to_stats: Callable[[NodeStats], None],
        replicas: FetchFromReplicas | None = None,
    ) -> None:
        limits = settings.limits
        self.cache = cache
        self.router = router
        self.subscription = subscription = Subscription(router, cache.apply)
        self.fills = Fills(cache, router, limits.request_timeout_s, settings.max_queued_reads)
        stale = StaleReads(cache, replicas) if replicas and settings.replica_reads else None
        self.reads = Reads(
            cache,
            self.fills,
            settings.check_wait_s,
            lambda: subscription.current,
            lambda: router.watcher.view.layout.types,
            stale,
            other_shards,
        )
        self.forwarder = Forwarder(router, cache, subscription)
        request_ids = RequestIds(self.forwarder, gate, settings.request_id_ttl_s)
        writes, scans = Writes(self.forwarder, request_ids, gate, limits), Scans(router, limits)
        atomic_reads = AtomicReads(self.reads, self.forwarder.transactions, gate)
        self.handlers = Handlers(
            atomic_reads,
            Finder(atomic_reads, router.watcher, limits),
            Walks(self.reads, limits, settings.connection_limits.max_buffered),
            writes,
            Clearing(self.fills, writes, request_ids, scans),
            scans,
            Watching(router, scans, limits),
            NodeCalls(settings, router, cache.hot, activity, self.stats),
            CacheCalls(cache, limits),
            leader_calls,
        )
        self._add_to_stats = add_to_stats
        self._layout = router.watcher.view.layout
        cache.transactions.complete_until = subscription.complete_until
        cache.transactions.is_complete = gate.is_open
        router.watcher.on_change(self._follow_map)

    @property
    def degraded(self) -> bool:
        return not self.subscription.current or self.reads.checks_failing

    def lead(self, local: LocalLeader | None) -> None:
        if local is not None:
            self.cache.doubt_slots(ALL_SLOTS)  # The last leader's last commits may never have been published.
        self.router.lead(local)

    def stats(self) -> NodeStats:
        counters = {
            **self.cache.counters(),
            "cache_misses": self.reads.misses,
            "reads_passed_on": self.reads.passed_on,
            "walks": self.handlers.walks.answered,
            "walk_edges": self.handlers.walks.edges,
            "walks_abandoned": self.handlers.walks.abandoned,
            "unconfirmed_answers": self.reads.unconfirmed,
            "fills": self.fills.started,
            "queued_reads": self.fills.waiting,
            "resent_writes": self.forwarder.resent,
            "transactions": self.forwarder.transactions.committed,
            "atomic_read_holds": self.handlers.reads.holds,
            "feed_changes_sent": self.handlers.watching.changes_sent,
            "stream_events": self.subscription.events,
            "stream_lag_ms": round(1000 * self.subscription.lag_s),
            "stream_gaps": self.subscription.gaps,
            "map_version": self.router.watcher.view.layout.version,
        }
        router = self.router
        stats = NodeStats(router.address, router.shard, router.local is not None, self.degraded, counters)
        self._add_to_stats(stats)
        return stats

    def _follow_map(self) -> None:
        old, new = self._layout, self.router.watcher.view.layout
        self._layout = new
        self.cache.transactions.is_complete = excludes_old_nodes(new)
        if old.slots.ranges != new.slots.ranges:
            moved = [
                slot for slot in range(SLOT_COUNT) if old.slots.placements[slot] != new.slots.placements[slot]
            ]
            self.cache.doubt_slots([SlotSpan(*span) for span in spans_of(moved)])
            gone = spans_of(slot for slot in moved if not self.router.owns(slot))
            self.cache.drop_slots([SlotSpan(*span) for span in gone])
        for name, incarnation in new.incarnations.items():
            if incarnation != old.incarnations.get(name):
                self.cache.drop_slots(
                    [SlotSpan(span.first, span.last) for span in new.slots.of(database=name)]
                )
