"""Asking the slots' leaders for pages of the change feed, when this node's tails cannot serve a reader."""

import asyncio
from collections.abc import Hashable, Iterator
from time import monotonic

from follower.feed.cursors import Place
from tao.catalog.view import Layout
from tao.concurrency.background import Tasks
from tao.messages.peer import Envelope, FeedPlace, FeedReadReply, FeedReadRequest
from tao.model.errors import NotMine, TaoError, Unavailable
from tao.model.feed.slot_sets import SlotSet, slots_between, to_bounds
from tao.routing.router import Route, Router

_MAX_WAIT_S = 2.0
# After a leader or a database has kept a reader waiting in vain, it is not asked for this long. Otherwise it
# would keep delaying the changes of the other leaders and databases.
_AVOID_S = 3.0


class FeedLeaders:
    def __init__(self, router: Router, request_timeout_s: float) -> None:
        self.wait_s = min(_MAX_WAIT_S, request_timeout_s / 3)
        self._router = router
        self._routes: tuple[Layout, dict[Route, SlotSet]] | None = None
        self._under_way: dict[Hashable, asyncio.Task[FeedReadReply | TaoError]] = {}
        self._avoided: dict[Route, tuple[float, object, str]] = {}  # Until when, which leader, and why.
        self._tasks = Tasks()

    def by_route(self, slots: SlotSet) -> Iterator[tuple[Route, SlotSet]]:
        layout = self._router.watcher.view.layout
        if self._routes is None or self._routes[0] is not layout:
            self._routes = layout, {}
            for first, last, placement in layout.slots.ranges:
                route = Route(placement.shard, placement.database)
                self._routes[1][route] = self._routes[1].get(route, 0) | slots_between(first, last)
        return ((route, slots & its) for route, its in self._routes[1].items() if slots & its)

    async def ask(
        self, route: Route, place: Place, spaces: frozenset[int], limit: int, version: int, *, fresh: bool
    ) -> FeedReadReply:
        """Readers with the same question share a request, as all caught-up readers do after a failover.

        A `fresh` read is never shared, since a write may have been acknowledged after the shared request was
        sent.
        """
        asked = FeedPlace(list(to_bounds(place.slots)), place.stream, place.number, place.witness)
        request = FeedReadRequest(Envelope(0, 0, 0), asked, sorted(spaces), limit, version, fresh)
        if fresh:
            outcome = await self._send(route, request)
        else:
            key = *place[:3], place.witness.number, place.witness.offset, spaces, limit, version
            if key not in self._under_way:
                self._under_way[key] = self._tasks.spawn(self._send(route, request))
                self._under_way[key].add_done_callback(lambda _: self._under_way.pop(key))
            outcome = await asyncio.shield(self._under_way[key])
        if isinstance(outcome, TaoError):
            raise outcome.with_traceback(None)
        return outcome

    async def _send(self, route: Route, request: FeedReadRequest) -> FeedReadReply | TaoError:
        began, leader = monotonic(), None
        try:
            leader = self._router.upstream(route.shard)
            until, avoided, reason = self._avoided.get(route, (0.0, None, ""))
            if avoided is leader and began < until:
                return Unavailable(reason)
            self._avoided.pop(route, None)
            return await leader.read_feed(request, began + self.wait_s)
        except TaoError as error:
            if isinstance(error, NotMine):
                self._router.watcher.poll_soon()
            if isinstance(error, Unavailable) and monotonic() - began > self.wait_s / 2:
                self._avoided[route] = monotonic() + _AVOID_S, leader, error.message
            return error
