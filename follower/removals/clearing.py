"""Emptying a list, or all of an id's, in steps.

A step is ordinary removals, which keep counts and inverses as any write does. It keeps no state: what is left
in the database says what is still to do.
"""

from dataclasses import dataclass, field
from time import monotonic

from follower.reads.fills import Fills
from follower.reads.scans import Scans
from follower.writes.forwarding import Writes
from follower.writes.results import worst_error
from tao.messages.peer import Fetch, PageFetch
from tao.messages.public import (
    ClearReply,
    ClearRequest,
    EdgeAction,
    EdgeWrite,
    ObjectAction,
    ObjectWrite,
    Order,
    PurgeRequest,
)
from tao.model import packed
from tao.model.errors import Denied, InvalidArgument, OutcomeUnknown, TaoError
from tao.model.keys import list_key, object_key, slot_of_key
from tao.model.tickets import encode_ticket
from tao.model.types.namespaces import Namespace
from tao.model.writes import Write

# Other writes to the slot wait for one such commit at most.
_EDGES_PER_COMMIT = 400
_SHARE_OF_TIME = 0.25


@dataclass
class _Step:
    deadline: float
    ends_at: float
    limit: int
    removed: int = 0
    sequences: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, limit: int | None, deadline: float) -> "_Step":
        if limit is not None and limit < 1:
            raise InvalidArgument(f"limit must be at least 1, and is {limit}")
        now = monotonic()
        return cls(deadline, now + _SHARE_OF_TIME * (deadline - now), limit or 2**31)

    @property
    def is_over(self) -> bool:
        """Each step removes something, however slow the database."""
        return self.removed >= self.limit or (self.removed > 0 and monotonic() > self.ends_at)

    def reply(self, *, done: bool) -> ClearReply:
        return ClearReply(self.removed, done, encode_ticket(self.sequences))

    def after(self, error: TaoError) -> ClearReply:
        """Any error but OutcomeUnknown would say that nothing was removed."""
        if isinstance(error, OutcomeUnknown) or not self.removed:
            raise error
        return self.reply(done=False)


class Clearing:
    def __init__(self, fills: Fills, writes: Writes, scans: Scans) -> None:
        self._fills = fills
        self._writes = writes
        self._scans = scans

    async def clear(self, request: ClearRequest, deadline: float) -> ClearReply:
        step = _Step.of(request.limit, deadline)
        try:
            return step.reply(done=await self._clear(step, request.assoc_type, request.from_id))
        except TaoError as error:
            return step.after(error)

    async def purge(self, request: PurgeRequest, deadline: float, within: Namespace | None) -> ClearReply:
        step, removal = _Step.of(request.limit, deadline), ObjectWrite(ObjectAction.REMOVE, request.id)
        try:
            types = await self._scans.types_of(request.id, deadline)
            if within is not None:
                await self._require_all_within(within, request.id, types, deadline)
                removal.in_namespace = within.name
            for assoc_type in types:
                if not await self._clear(step, assoc_type, request.id):
                    return step.reply(done=False)
            # Last, so that an application can go by the object to find purges that were cut short.
            await self._apply(step, [removal])
        except TaoError as error:
            return step.after(error)
        return step.reply(done=True)

    async def _require_all_within(
        self, within: Namespace, id_: int, types: list[int], deadline: float
    ) -> None:
        """A purge that left something would not be one."""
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
                if empty_at == found.version:  # Or an edge may have been hidden or restored between the two.
                    return True
                empty_at = found.version
            # Going on from the last edge spares the database a walk over those just deleted.
            hidden, after = (hidden, list(rows[-1].place)) if len(rows) == limit else (not hidden, None)
        return False

    async def _apply(self, step: _Step, removals: list[Write]) -> None:
        [written] = await self._writes.apply([removals], step.deadline)
        step.sequences |= written.sequences
        if isinstance(removals[0], EdgeWrite):
            step.removed += sum(result.applied for result in written.results)
        if (error := worst_error(written.results)) is not None:
            raise error
