"""Makes callers whose transactions conflict take turns, whichever nodes they call.

A batch that loses a conflict is answered only once the leaders have reserved its keys for its caller. The
caller reads the keys again, and sends its next batch with the reservation's token. Reservations only save
work and keep callers from starving. The checks alone make a transaction safe, so a reservation may lapse or
be lost at any time.
"""

from struct import pack, unpack
from time import monotonic

from tao.messages.public import ErrorCode, Reservation
from tao.model.errors import InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import MAX_RESERVATION_MS
from tao.model.slots import SLOT_COUNT
from tao.routing.actions import CHECK, CHECK_LIST, CHECK_OBJECT, PUT, PUT_OBJECT, RESENT, RESERVED
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, undecided
from tao.routing.transactions.coordinator import Coordinator, Hold
from tao.routing.transactions.draft import Draft
from tao.routing.transactions.records import ID_BYTES

# Callers that have died each keep a reservation until it lapses, so the wait behind them needs a limit.
MAX_WAIT_S = 2.0
_CONFLICT = int(ErrorCode.CONFLICT)
_YIELDED = undecided(_CONFLICT, "it was another transaction's turn, so read again")
_RELEASING = Options(reserves=True)


class ReservingCommit:
    """One atomic batch that came with a Reservation. Raises InvalidArgument if that is malformed."""

    def __init__(self, asked: Reservation) -> None:
        if not 1 <= asked.keep_ms <= MAX_RESERVATION_MS:
            raise InvalidArgument(f"keepMs must be from 1 to {MAX_RESERVATION_MS}, not {asked.keep_ms}")
        self.token: bytes | None = None  # The token of the reservation that the batch has been given.
        self.sequences: dict[int, int] = {}  # The caller's next reads must reflect these.
        self._keep_ms = asked.keep_ms
        self._brought = None if asked.token is None else _hold_of(asked.token)

    async def run(self, coordinator: Coordinator, writes: list[Operation], deadline: float) -> None:
        """As `Coordinator.commit`."""
        checks = [each for each in writes if each.only_reads()]
        # A resend must reach the leaders' logs, since an earlier sending may have been applied.
        if self._brought is not None or not checks or writes[0].flags & RESENT:
            await coordinator.commit(writes, deadline)
            if self._brought is not None:
                coordinator.release_soon(self._brought)
            return
        await coordinator.commit(writes, deadline, yields=True)
        codes = [each.outcome.code for each in checks if each.outcome is not None]
        if RESERVED in codes or _CONFLICT in codes:
            await self._reserve(coordinator, writes, deadline)
        if RESERVED not in codes:
            return
        if self.token is None:
            for each in writes:
                each.outcome = None
            await coordinator.commit(writes, deadline)
        else:
            for each in writes:
                each.outcome = _YIELDED if each is checks[0] else Outcome(False, 0, 0, NO_SEQUENCE)

    async def _reserve(self, coordinator: Coordinator, writes: list[Operation], deadline: float) -> None:
        operations = Draft(writes).operations(coordinator.steps.router.watcher.view.layout.inverses)
        claims = {(_claiming_action(each), each.space, each.id, each.to_id): None for each in operations}
        members = [Operation(*claim, None, NO_OPTIONS) for claim in claims]
        now, options = monotonic(), Options(ttl_ms=self._keep_ms, reserves=True)
        hold = await coordinator.try_to_hold(members, options, now + min(MAX_WAIT_S, (deadline - now) / 2))
        if isinstance(hold, Hold):
            self.token = hold.id + pack(f">{len(hold.sequences)}H", *hold.sequences)
            self.sequences = hold.sequences


def _claiming_action(operation: Operation) -> int:
    """The simplest action that has the same claim."""
    if operation.space == OBJECTS:
        return CHECK_OBJECT if operation.only_reads() else PUT_OBJECT
    if operation.action == CHECK_LIST:
        return CHECK_LIST
    return CHECK if operation.only_reads() else PUT


def _hold_of(token: bytes) -> Hold:
    """A token is the reservation's id, and then two bytes for each of its slots."""
    count, odd = divmod(len(token) - ID_BYTES, 2)
    slots = unpack(f">{count}H", token[ID_BYTES:]) if 0 < count <= SLOT_COUNT and not odd else ()
    if not slots or max(slots) >= SLOT_COUNT:
        raise InvalidArgument("the reservation's token is not one that a reply gave")
    hold = Hold(token[:ID_BYTES], _RELEASING)
    hold.sequences = dict.fromkeys(slots, 0)
    return hold
