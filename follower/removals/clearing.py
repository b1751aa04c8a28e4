"""Emptying a list, or all of an id's, in steps.

A step is ordinary removals, which keep counts and inverses as any write does. It keeps no state: what is left
in the database says what is still to do.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from msgspec.structs import replace

from follower.reads.fills import Fills
from follower.reads.scans import Scans
from follower.writes.forwarding import Writes
from follower.writes.pending import PendingWrites, expiry_of
from follower.writes.request_ids import Claim, RequestIds, check_request_id, fingerprint_of
from tao.messages.peer import Fetch, PageFetch
from tao.messages.public import (
    ClearReply,
    ClearRequest,
    EdgeAction,
    EdgeWrite,
    ErrorCode,
    ObjectAction,
    ObjectWrite,
    Order,
    PurgeRequest,
)
from tao.model import packed
from tao.model.errors import Denied, InvalidArgument, OutcomeUnknown, TaoError, Unavailable, error_for
from tao.model.keys import list_key, object_key, slot_of_key
from tao.model.resending import EXPIRED
from tao.model.tickets import STRONG_TICKET, encode_ticket, wide_ticket
from tao.model.types.namespaces import Namespace
from tao.model.writes import Write

# Other writes to the slot wait for at most one commit of this size.
_EDGES_PER_COMMIT = 400
_SHARE_OF_TIME = 0.25


@dataclass
class _Step:
    deadline: float
    ends_at: float
    limit: int
    removed: int = 0
    has_written: bool = False
    sequences: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, request: ClearRequest | PurgeRequest, deadline: float) -> "_Step":
        limit, now = request.limit, monotonic()
        if limit is not None and limit < 1:
            raise InvalidArgument(f"limit must be at least 1, and is {limit}")
        if (deadline := min(deadline, expiry_of(request.attempt))) <= now:
            raise Unavailable(EXPIRED)
        return cls(deadline, now + _SHARE_OF_TIME * (deadline - now), limit or 2**31)

    @property
    def is_over(self) -> bool:
        """Each step removes something, however slow the database."""
        return self.removed >= self.limit or (self.removed > 0 and monotonic() > self.ends_at)

    def reply(self, *, done: bool) -> ClearReply:
        return ClearReply(self.removed, done, encode_ticket(self.sequences), wide=wide_ticket(self.sequences))

    def after(self, error: TaoError) -> ClearReply:
        """Reports the progress if there is any, since an error would say that nothing was removed.

        OutcomeUnknown does not say that, and so is always raised.
        """
        if isinstance(error, OutcomeUnknown) or not self.has_written:
            raise error
        return self.reply(done=False)


class Clearing:
    def __init__(self, fills: Fills, writes: Writes, request_ids: RequestIds, scans: Scans) -> None:
        self._fills = fills
        self._writes = writes
        self._request_ids = request_ids
        self._scans = scans

    async def clear(self, request: ClearRequest, deadline: float, within: Namespace | None) -> ClearReply:
        work = partial(self._clear, assoc_type=request.assoc_type, from_id=request.from_id)
        return await self._take_step(request, work, deadline, within)

    async def purge(self, request: PurgeRequest, deadline: float, within: Namespace | None) -> ClearReply:
        return await self._take_step(
            request, partial(self._purge, id_=request.id, within=within), deadline, within
        )

    async def _take_step(
        self,
        request: ClearRequest | PurgeRequest,
        work: Callable[[_Step], Awaitable[bool]],
        deadline: float,
        within: Namespace | None,
    ) -> ClearReply:
        step, ids = _Step.of(request, deadline), self._request_ids
        try:
            if request.request_id is None:
                return step.reply(done=await work(step))
            call_id = await self._claim(request, request.request_id, within, step.deadline)
            if (total := await ids.total(call_id, None, step.deadline)) is not None:
                return ClearReply(0, True, STRONG_TICKET, total)
            reply = step.reply(done=await work(step))
            if reply.done:
                total = min(max(0, request.removed_before or 0) + step.removed, 2**63 - 1)
                reply.total = await ids.total(call_id, total, step.deadline)
            return reply
        except TaoError as error:
            return step.after(error)

    async def _claim(
        self,
        request: ClearRequest | PurgeRequest,
        request_id: bytes,
        within: Namespace | None,
        deadline: float,
    ) -> bytes:
        check_request_id(request_id)
        fingerprint = await fingerprint_of([replace(request, limit=None)])
        claim = Claim(within.name if within else None, request_id, fingerprint, self._writes.new_call_id())
        [call_id] = await self._request_ids.claim([claim], deadline)
        if isinstance(call_id, TaoError):
            raise call_id
        return call_id

    async def _purge(self, step: _Step, id_: int, within: Namespace | None) -> bool:
        removal = ObjectWrite(ObjectAction.REMOVE, id_)
        types = await self._scans.types_of(id_, step.deadline)
        if within is not None:
            await self._require_all_within(within, id_, types, step.deadline)
            removal.in_namespace = within.name
        for assoc_type in types:
            if not await self._clear(step, assoc_type, id_):
                return False
        # Last, so that an application can go by the object to find purges that were cut short.
        await self._apply(step, [removal])
        return True

    async def _require_all_within(
        self, within: Namespace, id_: int, types: list[int], deadline: float
    ) -> None:
        """Refuses the purge if the id has data outside the namespace, because it could not be complete."""
        stored = (
            await self._fills.read(Fetch(object_key(id_), asked_in=within.name), deadline)
        ).stored_object
        if any(number not in within.types for number in [*types, *([stored.object_type] if stored else [])]):
            raise Denied(
                f"id {id_} has edges or an object outside namespace {within.name}: clear its lists instead"
            )

    async def _clear(self, step: _Step, assoc_type: int, from_id: int) -> bool:
        """Whether the list was found empty, at one moment, before the step was over."""
        key, hidden, after, empty_at = list_key(assoc_type, from_id), False, None, None
        while not step.is_over:
            limit = min(_EDGES_PER_COMMIT, step.limit - step.removed)
            page = PageFetch(Order.OLDEST_FIRST, limit, after=after, hidden=hidden)
            found = await self._fills.read(Fetch(key, page=page), step.deadline)
            step.sequences[slot_of_key(key)] = found.as_of
            rows = packed.rows(found.page or packed.NO_EDGES)
            if rows:
                await self._apply(
                    step, [EdgeWrite(EdgeAction.REMOVE, assoc_type, from_id, row.to_id) for row in rows]
                )
            elif after is None:
                # Both the visible and the hidden edges must be found empty at one version. Otherwise an edge
                # may have been hidden or restored between the two reads.
                if empty_at == found.version:
                    return True
                empty_at = found.version
            # Going on from the last edge spares the database a walk over those just deleted.
            hidden, after = (hidden, list(rows[-1].place)) if len(rows) == limit else (not hidden, None)
        return False

    async def _apply(self, step: _Step, removals: list[Write]) -> None:
        call = PendingWrites(removals, False, None, None)
        await self._writes.commit(call, step.deadline)
        results = call.results()
        step.sequences |= call.sequences()
        step.has_written |= any(result.applied for result in results)
        if isinstance(removals[0], EdgeWrite):
            step.removed += sum(result.applied for result in results)
        if errors := [result.error for result in results if result.error]:
            worst = max(errors, key=lambda error: error.code == ErrorCode.OUTCOME_UNKNOWN)
            raise error_for(worst.code, worst.message)
