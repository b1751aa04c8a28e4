"""Scans: walking all slots in order, asking each one's leader."""

from bisect import bisect_right
from collections.abc import Awaitable, Callable
from itertools import count
from time import monotonic
from typing import TypeVar

from follower.questions.cursors import CursorKind, decode_cursor, encode_cursor, foreign_cursor
from tao.messages.peer import Envelope, SlotScanReply, SlotScanRequest, SlotSpan
from tao.messages.public import AssocTypesReply, AssocTypesRequest, ScanReply, ScanRequest
from tao.model.errors import InvalidArgument, NotMine
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT, slot_of
from tao.routing.router import Router
from tao.routing.upstream import Upstream

T = TypeVar("T")

_SLOTS_PER_STEP = 1024


class Scans:
    def __init__(self, router: Router, limits: Limits) -> None:
        self._router = router
        self._limits = limits

    async def page(self, request: ScanRequest, deadline: float, *, objects: bool) -> ScanReply:
        """A cursor is a slot to start at, or the sort key of a row to start after."""
        self._limits.check_page(0, request.limit)
        kind, key_length = (CursorKind.OBJECT_SCAN, 2) if objects else (CursorKind.EDGE_SCAN, 5)
        place = [0] if request.cursor is None else decode_cursor(kind, request.cursor, 1, key_length)
        if not 0 <= place[0] < SLOT_COUNT:
            raise InvalidArgument("cursor is not one that a scan returned")
        began, timeout_s = monotonic(), self._limits.request_timeout_s
        reply = ScanReply()
        while request.limit and place[0] < SLOT_COUNT:
            found, last_slot = await self.step(request, objects, place, deadline)
            reply.edges, reply.objects, place = found.edges, found.objects, found.after or [last_slot + 1]
            if found.edges or found.objects or monotonic() - began > timeout_s / 4:
                break
        if place[0] < SLOT_COUNT:
            reply.cursor = encode_cursor(kind, place)
        return reply

    async def types(self, request: AssocTypesRequest, deadline: float) -> AssocTypesReply:
        if request.from_id is not None:
            return AssocTypesReply(await self.types_of(request.from_id, deadline))
        [first] = [0] if request.cursor is None else decode_cursor(CursorKind.TYPES, request.cursor, 1)
        if not 0 <= first < SLOT_COUNT:
            raise foreign_cursor()
        types, last = await self._ask(
            first, _SLOTS_PER_STEP, lambda leader, span: leader.types(span, None, deadline), deadline
        )
        return AssocTypesReply(
            self._of_callers(types),
            encode_cursor(CursorKind.TYPES, [last + 1]) if last + 1 < SLOT_COUNT else None,
        )

    async def types_of(self, id_: int, deadline: float) -> list[int]:
        types, _ = await self._ask(
            slot_of(id_), 1, lambda leader, span: leader.types(span, id_, deadline), deadline
        )
        return self._of_callers(types)

    def _of_callers(self, types: list[int]) -> list[int]:
        """Leaves out those in which unique fields keep their entries."""
        reserved = self._router.watcher.view.layout.unique.by_entry_type
        return [number for number in types if number not in reserved]

    async def step(
        self,
        request: ScanRequest,
        objects: bool,
        place: list[int],
        deadline: float,
        feed_slots: range | None = None,
    ) -> tuple[SlotScanReply, int]:
        """One call to a leader. Also returns the last slot that it covered.

        A snapshot of the change feed gives the slots of its part, and the scan does not go beyond them.
        """
        if not objects and not self._of_callers([request.scan_type]):
            raise InvalidArgument(f"type {request.scan_type} is reserved for the values of a unique field")

        def scan(leader: Upstream, span: SlotSpan) -> Awaitable[SlotScanReply]:
            after = place if len(place) > 1 else None
            step = SlotScanRequest(Envelope(0, 0, 0), objects, request.scan_type, span, request.limit, after)
            step.for_feed = None if feed_slots is None else True
            return leader.scan(step, deadline)

        end = SLOT_COUNT if feed_slots is None else feed_slots.stop
        return await self._ask(place[0], min(end - place[0], _SLOTS_PER_STEP), scan, deadline)

    async def _ask(
        self, first: int, most: int, ask: Callable[[Upstream, SlotSpan], Awaitable[T]], deadline: float
    ) -> tuple[T, int]:
        """Asks about the slots from `first` that share its place. Also returns the last of them."""
        for attempt in count():
            ranges = self._router.watcher.view.layout.slots.ranges
            within = ranges[bisect_right(ranges, first, key=lambda span: span.first) - 1]
            span = SlotSpan(first, min(within.last, first + most - 1))
            try:
                return await ask(self._router.upstream(within.placement.shard), span), span.last_slot
            except NotMine:
                if not await self._router.pause(attempt, deadline):
                    raise
        raise AssertionError("unreachable")
