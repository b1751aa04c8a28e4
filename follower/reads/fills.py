"""Fetching what the cache lacks. Misses on one key share a fetch, and waiting fetches share a request."""

import logging
from functools import partial
from time import monotonic
from typing import Any

from tao.cache.fill import Fill, Filled, snapshot_of
from tao.cache.store import Cache
from tao.concurrency.background import TICK_S, TURN_S, Tasks, resume_later, wait_for_all
from tao.concurrency.batching import Batch, Batcher, BatchLimits
from tao.concurrency.promises import Promise, resolved
from tao.messages.peer import Fetch, Snapshot
from tao.model.errors import NotMine, Overloaded, TaoError, Unavailable
from tao.model.fetches import FETCH_BATCH_WEIGHT, FILL_CRASHED, fetch_weight, is_long
from tao.model.keys import slot_of_key
from tao.model.slot_map import Placement
from tao.routing.router import Router
from tao.routing.upstream import Upstream
from tao.wire.channel import MAX_CALLS

log = logging.getLogger(__name__)

# While a database is being read, misses gather for its next statement, but only for this long.
_GATHER_S = 0.003
# Another node may answer from its cache, so a fetch to it never waits for an earlier request.
_TO_ANOTHER_NODE = BatchLimits(MAX_CALLS, FETCH_BATCH_WEIGHT)
_ALONE = BatchLimits(MAX_CALLS, 0)


class FetchLane(Batcher):
    """The fetches for one shard and one database."""

    def __init__(self, fills: "Fills", router: Router, shard: str, limits: BatchLimits) -> None:
        super().__init__(limits)
        self._fills = fills
        self._router = router
        self._shard, self.is_own = shard, shard == router.shard
        self._local = router.local

    def start(self, batch: Batch) -> None:
        if self._local is not self._router.local:  # These fills were batched for another leader's limits.
            self.end(batch)
            for fill in batch.items:
                self._fills.send(fill)
            return
        fetches, deadline = [], 0.0
        for fill in batch.items:
            fetches.append(fill.fetch)
            deadline = max(deadline, fill.deadline)
        try:
            leader = self._router.upstream(self._shard)
        except NotMine as error:
            self._fetched(batch, None, resolved([error] * len(fetches)))
        else:
            leader.fetch(fetches, deadline).add_done_callback(partial(self._fetched, batch, leader))

    def expire(self, item: Any, has_started: bool) -> None:
        is_late = item.deadline <= monotonic()
        self._fills.fail(
            item,
            Unavailable("the leader or its database did not answer in time") if is_late else FILL_CRASHED,
        )

    def _fetched(self, batch: Batch, leader: Upstream | None, promise: Promise) -> None:
        self.end(batch)
        self._fills.take(batch.items, promise.result(), 0, leader is not None and leader.authoritative)


class Fills:
    def __init__(self, cache: Cache, router: Router, timeout_s: float, max_running: int) -> None:
        self.started = self.waiting = 0
        self._cache = cache
        self.router = router
        self._timeout_s = timeout_s
        self._max_running = max_running
        self._lanes: dict[tuple[str, str, bool], FetchLane] = {}
        self._lanes_for = router.local
        self._by_slot: list[FetchLane] = []
        self._view: Any = None
        self._tasks = Tasks()

    async def read(self, fetch: Fetch, deadline: float) -> Snapshot:
        """From the database, as it is now."""
        fetch.strong = True
        await wait_for_all([pending := self.start(fetch)], deadline)
        if not pending.done():
            raise Unavailable("the database could not be read in time")
        return snapshot_of(pending.result())

    def start(self, fetch: Fetch, check_since: int = 0) -> Promise:
        """Promises a Filled, or a TaoError."""
        # A regional leader that lags may not have heard of a write that this node has acknowledged.
        written = self._cache.entries.written(slot_of_key(fetch.key))
        if written > fetch.min_sequence:
            fetch.min_sequence = written
        fill = self._cache.joinable_fill(fetch, check_since)
        if fill is not None:
            return fill.ended
        # Half of the room is kept for this node's own shard, since another shard may be down.
        if 2 * self.waiting >= self._max_running and (
            self.waiting >= self._max_running or not self.router.owns(slot_of_key(fetch.key))
        ):
            return resolved(Overloaded("too many misses are waiting on this node"))
        fill = self._cache.begin_fill(fetch)
        fill.weight, fill.deadline = fetch_weight(fetch), fill.began + self._timeout_s
        self.started += 1
        self.waiting += 1
        # This node hears of no changes to another shard's keys, so it must not keep them.
        fill.spoiled = not self.send(fill)
        return fill.ended

    def all_end_by(self, deadline: float) -> bool:
        """Whether every fill that has started will end by about this deadline."""
        return monotonic() + self._timeout_s < deadline + TICK_S

    def send(self, fill: Fill) -> bool:
        """Sends the fill, and returns whether it went to this node's own shard."""
        router = self.router
        view, local = router.watcher.view, router.local
        if view is not self._view or local is not self._lanes_for:
            if local is not self._lanes_for:
                self._lanes, self._lanes_for = {}, local
            if self._view is None or view.layout is not self._view.layout or not self._lanes:
                self._by_slot = view.layout.slots.spread(partial(self._lane_for, False))
            self._view = view
        lane = self._by_slot[fill.slot]
        if is_long(fill.fetch):
            lane = self._lane_for(True, view.layout.slots.placements[fill.slot])
        lane.add(fill)
        return lane.is_own

    def _lane_for(self, goes_alone: bool, placement: Placement) -> FetchLane:
        shard, key = placement.shard, (placement.shard, placement.database, goes_alone)
        if key not in self._lanes:
            limits = _ALONE if goes_alone else self._limits_for(shard)
            self._lanes[key] = FetchLane(self, self.router, shard, limits)
        return self._lanes[key]

    def take(
        self, fills: list[Fill], results: list[Snapshot | TaoError], start: int, authoritative: bool
    ) -> None:
        """Ends the fills from `start` on, over as many turns as that takes."""
        refused, turn_ends = [], monotonic() + TURN_S if len(fills) > 1 else 0.0
        for index in range(start, len(fills)):
            if index > start and monotonic() > turn_ends:
                resume_later(partial(self.take, fills, results, index, authoritative))
                break
            fill, result = fills[index], results[index]
            if isinstance(result, Snapshot):
                self._finish(fill, result, authoritative)
            elif isinstance(result, NotMine):
                refused.append((fill, result))
            else:
                self.fail(fill, result)
        if refused:
            self._tasks.spawn(self._send_again(refused))

    def fail(self, fill: Fill, error: TaoError) -> None:
        if not fill.ended.done():
            self.waiting -= 1
            self._cache.abandon_fill(fill)
            fill.ended.set_result(error)

    def _finish(self, fill: Fill, snapshot: Snapshot, authoritative: bool) -> None:
        if fill.ended.done():
            return
        self.waiting -= 1
        try:
            entry = self._cache.finish_fill(fill, snapshot)
        except Exception:
            log.exception("the result of a fill could not be kept")
            fill.ended.set_result(FILL_CRASHED)
        else:
            fill.ended.set_result(Filled(entry, fill.fetch, snapshot, authoritative))

    def _limits_for(self, shard: str) -> BatchLimits:
        local = self.router.local
        if local is None or local.max_fetches is None or shard != self.router.shard:
            return _TO_ANOTHER_NODE
        return BatchLimits(local.max_fetches, FETCH_BATCH_WEIGHT, _GATHER_S, FETCH_BATCH_WEIGHT)

    async def _send_again(self, refused: list[tuple[Fill, NotMine]]) -> None:
        attempt = min([fill.attempt for fill, _ in refused])
        await self.router.pause(attempt, max([fill.deadline for fill, _ in refused]))
        for fill, error in refused:
            fill.attempt += 1
            if not self.router.has_time_to_retry(attempt, fill.deadline):
                self.fail(fill, Unavailable(error.message))
            elif not fill.ended.done():
                self.send(fill)
