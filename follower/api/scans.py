"""Scans: walking all slots in order, asking each one's leader."""

from bisect import bisect_right
from itertools import count
from time import monotonic

from tao.messages.peer import Envelope, SlotScanReply, SlotScanRequest, SlotSpan
from tao.messages.public import ScanReply, ScanRequest
from tao.model.cursors import CursorKind, decode_cursor, encode_cursor
from tao.model.errors import InvalidArgument, NotMine
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT
from tao.routing.router import Router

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
            found, last_slot = await self._step(request, objects, place, deadline)
            reply.edges, reply.objects, place = found.edges, found.objects, found.after or [last_slot + 1]
            if found.edges or found.objects or monotonic() - began > timeout_s / 4:
                break
        if place[0] < SLOT_COUNT:
            reply.cursor = encode_cursor(kind, place)
        return reply

    async def _step(
        self, request: ScanRequest, objects: bool, place: list[int], deadline: float
    ) -> tuple[SlotScanReply, int]:
        first, after = place[0], place if len(place) > 1 else None
        for attempt in count():
            ranges = self._router.watcher.view.layout.slots.ranges
            within = ranges[bisect_right(ranges, first, key=lambda span: span.first) - 1]
            span = SlotSpan(first, min(within.last, first + _SLOTS_PER_STEP - 1))
            step = SlotScanRequest(Envelope(0, 0, 0), objects, request.scan_type, span, request.limit, after)
            try:
                return await self._router.upstream(within.placement.shard).scan(
                    step, deadline
                ), span.last_slot
            except NotMine:
                if not await self._router.pause(attempt, deadline):
                    raise
        raise AssertionError("unreachable")
