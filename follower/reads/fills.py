"""Fetching what the cache lacks. Misses on one key share a fetch, and waiting fetches share a request."""

import asyncio
from collections.abc import Sequence
from functools import partial
from time import monotonic

import msgspec

from tao.cache.snapshots import Filled, PendingFill, snapshot_of
from tao.cache.store import Cache, Fill
from tao.concurrency.background import Pacer, Tasks, wait_for_all
from tao.concurrency.batching import TICK_S, Batcher, BatchLimits
from tao.messages.peer import Fetch, Snapshot
from tao.model.errors import NotMine, Overloaded, TaoError, Unavailable
from tao.model.fetches import FETCH_BATCH_WEIGHT, fetch_weight, is_long
from tao.model.keys import slot_of_key
from tao.routing.router import Route, Router
from tao.wire.channel import MAX_CALLS

# While a database is read, misses gather for its next statement, unless it proves slow.
_GATHER_S = 0.003
# Another node may answer from its cache, so a fetch to it never waits for an earlier request.
_TO_ANOTHER_NODE = BatchLimits(MAX_CALLS, FETCH_BATCH_WEIGHT)
_ALONE = BatchLimits(MAX_CALLS, 0)
_CRASHED = Unavailable("the fill failed inside the server; its log has the cause")


class _Running(msgspec.Struct, eq=False):
    weight: int
    deadline: float
    fill: Fill
    pending: PendingFill
    attempt: int = 0


class Fills:
    def __init__(self, cache: Cache, router: Router, timeout_s: float, max_running: int) -> None:
        self.started = 0
        self._cache = cache
        self._router = router
        self._timeout_s = timeout_s
        self._max_running = max_running
        self._running: dict[Fill, _Running] = {}
        self._batchers: dict[tuple[Route, bool], Batcher[_Running]] = {}
        self._batchers_for = router.local
        self._tasks = Tasks()

    @property
    def waiting(self) -> int:
        return len(self._running)

    async def read(self, fetch: Fetch, deadline: float) -> Snapshot:
        """From the database, as it is now."""
        fetch.strong = True
        await wait_for_all([pending := self.start(fetch)], deadline)
        if not pending.done():
            raise Unavailable("the database could not be read in time")
        return snapshot_of(pending.result())

    def start(self, fetch: Fetch) -> PendingFill:
        # A regional leader that lags may not have heard of a write that this node has acknowledged.
        fetch.min_sequence = max(fetch.min_sequence, self._cache.entries.written(slot_of_key(fetch.key)))
        if (shared := self._cache.joinable_fill(fetch)) is not None:
            return self._running[shared].pending
        pending: PendingFill = asyncio.get_running_loop().create_future()
        if len(self._running) >= self._max_running:
            pending.set_result(Overloaded("too many misses are waiting on this node"))
            return pending
        fill = self._cache.begin_fill(fetch)
        self.started += 1
        running = self._running[fill] = _Running(
            fetch_weight(fetch), monotonic() + self._timeout_s, fill, pending
        )
        # This node hears of no changes to another shard's keys, so it must not keep them.
        fill.spoiled = self._send(running).shard != self._router.shard
        return pending

    def all_end_by(self, deadline: float) -> bool:
        """Whether every fill that has started will end by about this deadline."""
        return monotonic() + self._timeout_s < deadline + TICK_S

    def _send(self, running: _Running) -> Route:
        if self._batchers_for is not self._router.local:
            self._batchers, self._batchers_for = {}, self._router.local
        route, goes_alone = self._router.route(running.fill.slot), is_long(running.fill.fetch)
        if (batcher := self._batchers.get((route, goes_alone))) is None:
            limits = _ALONE if goes_alone else self._limits_for(route)
            batcher = Batcher(limits, partial(self._fetch, route, self._router.local), self._expire)
            self._batchers[route, goes_alone] = batcher
        batcher.add(running)
        return route

    def _limits_for(self, route: Route) -> BatchLimits:
        local = self._router.local
        if local is None or local.max_fetches is None or route.shard != self._router.shard:
            return _TO_ANOTHER_NODE
        return BatchLimits(local.max_fetches, FETCH_BATCH_WEIGHT, _GATHER_S, FETCH_BATCH_WEIGHT)

    async def _fetch(self, route: Route, local: object, batch: list[_Running]) -> None:
        if local is not self._router.local:  # They were batched for another leader's limits.
            for running in batch:
                self._send(running)
            return
        results: Sequence[Snapshot | TaoError]
        authoritative = False
        try:
            leader = self._router.upstream(route.shard)
            deadline = max([running.deadline for running in batch])
            results = await leader.fetch([running.fill.fetch for running in batch], deadline)
            authoritative = leader.authoritative
        except TaoError as error:
            results = [error] * len(batch)
        refused, pacer = [], Pacer()
        for running, result in zip(batch, results, strict=True):
            if pacer.is_due():
                await pacer.rest()
            if isinstance(result, NotMine):
                refused.append((running, result))
            elif not isinstance(result, Snapshot):
                self._fail(running, result)
            elif self._running.pop(running.fill, None) is not None:
                self._finish(running, result, authoritative)
        if refused:
            self._tasks.spawn(self._send_again(refused))

    def _finish(self, running: _Running, snapshot: Snapshot, authoritative: bool) -> None:
        outcome: Filled | TaoError = _CRASHED
        try:
            entry = self._cache.finish_fill(running.fill, snapshot)
            outcome = Filled(entry, running.fill.fetch, snapshot, authoritative)
        finally:
            running.pending.set_result(outcome)

    async def _send_again(self, refused: list[tuple[_Running, NotMine]]) -> None:
        attempt = min([running.attempt for running, _ in refused])
        await self._router.pause(attempt, max([running.deadline for running, _ in refused]))
        for running, error in refused:
            running.attempt += 1
            if not self._router.has_time_to_retry(attempt, running.deadline):
                self._fail(running, Unavailable(error.message))
            elif running.fill in self._running:
                self._send(running)

    def _expire(self, running: _Running, _was_sent: bool) -> None:
        is_late = running.deadline <= monotonic()
        self._fail(
            running, Unavailable("the leader or its database did not answer in time") if is_late else _CRASHED
        )

    def _fail(self, running: _Running, error: TaoError) -> None:
        if self._running.pop(running.fill, None) is not None:
            self._cache.abandon_fill(running.fill)
            running.pending.set_result(error)
