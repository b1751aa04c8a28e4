"""Answers `watchChanges`: checks the call, finds each place's next changes, and waits if there are none."""

import asyncio
from dataclasses import dataclass, field, replace
from math import inf
from time import monotonic
from typing import NamedTuple

from follower.feed import cursors
from follower.feed.cursors import Cursor, Place, later, merged
from follower.feed.leaders import FeedLeaders
from follower.feed.pages import PageOfChanges
from follower.feed.snapshots import begin_snapshot, next_rows
from follower.feed.tails import Tails
from follower.reads.scans import Scans
from tao.catalog.view import Layout
from tao.concurrency.background import Pacer
from tao.messages.peer import FeedReadReply, FeedWitness
from tao.messages.public import FeedChange, WatchReply, WatchRequest
from tao.model.errors import InvalidArgument, NotMine, Overloaded, TaoError, Unavailable
from tao.model.feed.claims import too_old
from tao.model.feed.kept_types import OBJECT_SPACES, describe_space, is_of_objects, type_of_space
from tao.model.feed.slot_sets import SlotSet, from_bounds, slots_between
from tao.model.limits import MIB, Limits
from tao.model.slots import SLOT_COUNT
from tao.routing.router import Route, Router

_USUAL_LIMIT = 4000
_MAX_PAGE_BYTES = 2 * MIB
_REFRESH_S = 1.0
_BEYOND_ANY = 2**62
# While a place is not in this node's memory, nothing wakes its reader, so the leader is asked this often.
_ASK_AGAIN_S = 0.1
_OVERLOADED_S = 0.5


class _Asked(NamedTuple):
    spaces: frozenset[int]
    limit: int
    waits: bool


@dataclass
class _Round:
    """One look at each of a cursor's places."""

    page: PageOfChanges
    # Each place as it was, and as it is after its last change in the page.
    before: list[Place] = field(default_factory=list)
    after_changes: list[Place] = field(default_factory=list)
    # The places for the next round. Those that were passed over come first, so that no place starves.
    passed_over: list[Place] = field(default_factory=list)
    advanced: list[Place] = field(default_factory=list)
    has_more: bool = False
    asked_leader: bool = False
    error: TaoError | None = None

    def leave(self, place: Place, among: list[Place]) -> None:
        self.before.append(place)
        self.after_changes.append(place)
        among.append(place)


class Watching:
    def __init__(self, router: Router, scans: Scans, limits: Limits) -> None:
        self.changes_sent = 0
        self._router = router
        self._scans = scans
        self._limits = limits
        self._tails = Tails(router)
        self._leaders = FeedLeaders(router, limits.request_timeout_s)
        self._closed = False

    def close(self) -> None:
        """Readers that are waiting are sent to another node."""
        self._closed = True
        self._tails.close()

    async def page(self, request: WatchRequest, deadline: float) -> WatchReply:
        began = monotonic()
        limit = min(_USUAL_LIMIT, self._limits.max_limit) if request.limit is None else request.limit
        spaces, slots = self._check(request, limit)
        layout = await self._layout_that_keeps(spaces)
        share = slots_between(slots[0], slots[-1])
        if request.after is not None:
            cursor = cursors.within(cursors.decode(request.after, layout.cluster_id), share)
            _check_cursor(cursor, spaces, layout)
        else:
            cursor = Cursor(layout.version, await self._present(share, layout.version, deadline))
            if request.snapshot:
                cursor = replace(cursor, snapshot=begin_snapshot(spaces))
        # A search that finds no changes must end well before the deadline, so that the reader still gets a
        # cursor that records the progress.
        work_until = began + self._limits.request_timeout_s / 4
        while cursor.snapshot is not None:
            scanned_from = cursor.snapshot
            changes, cursor = await next_rows(self._scans, cursor, spaces, slots, limit, deadline)
            if changes or monotonic() > work_until:
                start = cursors.encode(
                    replace(cursor, snapshot=scanned_from), layout.cluster_id, cursor.places
                )
                return self._reply(changes, cursor, start, False)
        if request.after is None and not request.snapshot and not request.wait_ms:
            return self._reply([], cursor, b"", True)
        wait_until = min(began + request.wait_ms / 1000, deadline)
        asked = _Asked(frozenset(spaces), limit, request.wait_ms > 0)
        with self._tails.pace.reader():
            return await self._changes(asked, cursor, wait_until, work_until)

    async def _changes(
        self, asked: _Asked, cursor: Cursor, wait_until: float, work_until: float
    ) -> WatchReply:
        while True:
            pause_s = min(self._tails.pace.pause_s(), wait_until - monotonic())
            if pause_s > 0 and all(self._tails.is_near(place, asked.limit) for place in cursor.places):
                await asyncio.sleep(pause_s)
            if self._closed:
                raise Unavailable("the node is shutting down")
            news = self._tails.updates
            found = await self._look(asked, cursor)
            changes, is_caught_up, now = (
                found.page.changes,
                not found.has_more and not found.error,
                monotonic(),
            )
            start, cursor = cursor, replace(cursor, places=merged(found.passed_over + found.advanced))
            if is_caught_up and cursor.seen_ahead:
                cursor = await self._check_seen_ahead(cursor)
            if changes:
                cluster_id = self._router.watcher.view.layout.cluster_id
                page_start = cursors.encode(
                    replace(start, places=found.before), cluster_id, found.after_changes
                )
                return self._reply(changes, cursor, page_start, is_caught_up)
            if now >= (work_until if found.has_more else wait_until):
                if found.error is not None and not found.has_more:
                    raise Unavailable(found.error.message)
                return self._reply([], cursor, b"", is_caught_up)
            if found.has_more:
                await Pacer().rest()
            elif isinstance(found.error, Overloaded):
                await asyncio.sleep(min(wait_until - now, _OVERLOADED_S))
            elif news == self._tails.updates:
                await self._tails.changed.wait(
                    min(wait_until - now, _ASK_AGAIN_S if found.asked_leader else inf)
                )

    async def _look(self, asked: _Asked, cursor: Cursor) -> _Round:
        """A reader that does not wait asks the leaders, so that it gets every acknowledged write."""
        found = _Round(PageOfChanges(asked.limit, min(_MAX_PAGE_BYTES, self._limits.max_message // 2)))
        ask_until = monotonic() + self._leaders.wait_s / 2
        for place in cursor.places:
            if asked.waits and found.page.room and self._read_tail(found, place, asked.spaces):
                continue
            for route, slots in self._leaders.by_route(place.slots):
                part = place._replace(slots=slots)
                if not found.page.room or monotonic() > ask_until:
                    found.has_more = True
                    found.leave(part, found.passed_over)
                    continue
                found.asked_leader = True
                if asked.waits:
                    self._tails.follow(route.shard)
                try:
                    await self._read_from_leader(found, route, part, asked, cursor.version)
                except (Unavailable, Overloaded) as error:
                    found.error = error
                    found.leave(part, found.advanced)
        return found

    def _read_tail(self, found: _Round, place: Place, spaces: frozenset[int]) -> bool:
        tail = self._tails.covering(place)
        read = None if tail is None else tail.read(place.number, spaces, found.page.room + place.done)
        if read is None:
            return False
        number, done, has_fitted = found.page.take(place, read.entries, self._tails.unpacked)
        taken = Place(place.slots, place.stream, number, done, later(place.witness, read.witness))
        found.before.append(place)
        found.after_changes.append(taken)
        is_further = has_fitted and read.number > number
        found.advanced.append(taken._replace(number=read.number, done=0) if is_further else taken)
        found.has_more |= not (has_fitted and read.is_last)
        return True

    async def _read_from_leader(
        self, found: _Round, route: Route, place: Place, asked: _Asked, version: int
    ) -> None:
        limit = found.page.room + place.done
        reply = await self._leaders.ask(route, place, asked.spaces, limit, version, fresh=not asked.waits)
        number, done, has_fitted = found.page.take(place, reply.entries, None)
        taken = Place(place.slots, place.stream, number, done, later(place.witness, reply.witness))
        found.before.append(place)
        found.after_changes.append(taken)
        found.advanced += _places_after(reply, taken) if has_fitted else [taken]
        found.has_more |= not (has_fitted and reply.caught_up)

    async def _present(self, share: SlotSet, version: int, deadline: float) -> list[Place]:
        places: list[Place] = []
        attempt = 0
        while share:
            route, slots = next(self._leaders.by_route(share))
            try:
                nowhere = Place(slots, 0, 0, 0, FeedWitness())
                [found] = (
                    await self._leaders.ask(route, nowhere, frozenset(), 0, version, fresh=True)
                ).places
            except NotMine:
                if not await self._router.pause(attempt, deadline):
                    raise
                attempt += 1
            else:
                places.append(Place(slots, found.stream, found.number, 0, found.witness))
                share &= ~slots
        return merged(places)

    async def _check_seen_ahead(self, cursor: Cursor) -> Cursor:
        """Has the leaders check that the commits which the snapshot showed still exist.

        A leader checks the witness of any place, and a place beyond its stream's end has no entries to read.
        """
        for slot, stream, number, offset in cursor.seen_ahead:
            route, slots = next(self._leaders.by_route(slots_between(slot, slot)))
            beyond = Place(slots, stream, _BEYOND_ANY, 0, FeedWitness(number, offset))
            await self._leaders.ask(route, beyond, frozenset(), 1, cursor.version, fresh=False)
        return replace(cursor, seen_ahead=())

    def _check(self, request: WatchRequest, limit: int) -> tuple[list[int], range]:
        """Returns the watch's types, in order, and its slots."""
        self._limits.check_page(0, limit)
        self._limits.check_batch("types", len(request.assoc_types) + len(request.object_types))
        if not limit:
            raise InvalidArgument("limit must be at least 1")
        if request.wait_ms < 0:
            raise InvalidArgument(f"waitMs must not be negative, and is {request.wait_ms}")
        spaces = sorted({*request.assoc_types, *(each + OBJECT_SPACES for each in request.object_types)})
        if not spaces:
            raise InvalidArgument("a watch needs at least one edge type or object type")
        index, count = (0, 1) if request.part is None else (request.part.index, request.part.count)
        if not 0 <= index < count <= SLOT_COUNT:
            raise InvalidArgument(
                f"part is ({index}, {count}), and must be (i, n) with 0 <= i < n <= {SLOT_COUNT}"
            )
        return spaces, range(index * SLOT_COUNT // count, (index + 1) * SLOT_COUNT // count)

    async def _layout_that_keeps(self, spaces: list[int]) -> Layout:
        watcher = self._router.watcher
        if not watcher.view.layout.feed.spaces.issuperset(spaces):
            await watcher.refresh(_REFRESH_S)  # The type may have been enabled a moment ago.
        for space in spaces:
            if space not in watcher.view.layout.feed.spaces:
                option = f"--{'object-' if is_of_objects(space) else ''}type {type_of_space(space)}"
                raise InvalidArgument(
                    f"the change feed does not keep {describe_space(space)}: run `tao feed enable {option}`"
                )
        return watcher.view.layout

    def _reply(
        self, changes: list[FeedChange], cursor: Cursor, start: bytes, is_caught_up: bool
    ) -> WatchReply:
        self.changes_sent += len(changes)
        cluster_id = self._router.watcher.view.layout.cluster_id
        return WatchReply(
            changes, cursors.encode(cursor, cluster_id), start if changes else b"", is_caught_up
        )


def _places_after(reply: FeedReadReply, taken: Place) -> list[Place]:
    places = []
    for each in reply.places:
        slots, is_same_stream = from_bounds(tuple(each.slots)), each.stream == taken.stream
        if is_same_stream and each.number <= taken.number:
            places.append(taken._replace(slots=slots))
        else:
            places.append(
                Place(slots, each.stream, each.number, 0, taken.witness if is_same_stream else each.witness)
            )
    return places


def _check_cursor(cursor: Cursor, spaces: list[int], layout: Layout) -> None:
    for space in spaces:
        if layout.feed.by_space[space].since_version > cursor.version:
            raise too_old(f"is from before {describe_space(space)} was enabled")
