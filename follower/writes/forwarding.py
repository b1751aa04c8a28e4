"""Turns calls' writes into operations, with the ids that make a resend safe, for the forwarder."""

from functools import partial
from math import inf
from os import urandom
from time import monotonic
from typing import Any

from follower.writes.pending import PendingWrites
from follower.writes.pops import PendingPop
from follower.writes.request_ids import Claim, RequestIds, check_request_id, fingerprint_of
from follower.writes.validation import FIELDS_PER_STEP, pack_in_steps
from tao.catalog.upgrade import UpgradeGate
from tao.concurrency.background import Pacer, result_of
from tao.concurrency.promises import Promise, promise_of, resolved
from tao.messages.public import ObjectWrite
from tao.model.errors import InvalidArgument, OutcomeUnknown, TaoError, Unavailable, error_for
from tao.model.limits import Limits
from tao.model.resending import CALL_ID_BYTES, EXPIRED, NoLog
from tao.model.types.inverses import Inverses
from tao.native import memory
from tao.routing.actions import MAY_GO_UNLOGGED, RESENT
from tao.routing.forwarder import Forwarder
from tao.routing.operations import Operation
from tao.routing.transactions.reservations import ReservingCommit

_UNSENT = "the write was not sent: its time ran out while it waited for earlier calls, or for this node"
_CRASHED = "the write failed inside the server; its log has the cause"
_NEEDS_UPGRADE = "transactions, CHECK, ifExists and timed removals need every node to be of this release"
# Calls with more writes and fields than this are prepared in steps.
_AT_ONE_GO = 1000


class Writes:
    def __init__(
        self, forwarder: Forwarder, request_ids: RequestIds, gate: UpgradeGate, limits: Limits
    ) -> None:
        self._forwarder = forwarder
        self._watcher = forwarder.router.watcher
        self._request_ids = request_ids
        self._gate = gate
        self._limits = limits
        self._last_id = bytearray(urandom(CALL_ID_BYTES))  # The second half is a counter.
        self._ids_made = 0
        self._view: Any = None
        self._all_keep_logs = False

    def inverses(self) -> Inverses:
        return self._watcher.view.layout.inverses

    def takes_one_step(self, assoc_type: int) -> bool:
        """Whether a removal of this type changes no other list, and keeps its place in a batch."""
        return assoc_type not in self.inverses() and self._have_logs()

    def is_transaction(self, call: PendingWrites) -> bool:
        """Whether the call needs a coordinator. If so, it must be given to `apply` alone.

        An atomic batch in a single slot needs a coordinator only for its inverses or its reservation. While
        older nodes may be left, it gets no coordinator: its inverses go by the outbox, as in that release,
        and nothing is reserved.
        """
        if not call.is_atomic:
            return False
        inverses = self.inverses()
        if call.is_wide(inverses):
            return True
        return (call.reservation() is not None or call.has_inverse(inverses)) and self._gate.is_open

    def new_call_id(self) -> bytes:
        self._ids_made += 1
        memory.store(self._last_id, CALL_ID_BYTES - 8, 8, self._ids_made)
        return memory.to_bytes(self._last_id, 0, CALL_ID_BYTES)

    def apply(self, calls: list[PendingWrites]) -> Promise:
        """Sends the calls' writes as one batch, in order. It promises None, or an error after a bug."""
        size, is_new = 0, False
        for call in calls:
            size += call.size() if call.request_id is None else _AT_ONE_GO + 1
        if size > _AT_ONE_GO:
            return promise_of(self._apply_in_steps(calls), OutcomeUnknown(_CRASHED))
        for call in calls:
            self._begin(call)
            for _ in range(0 if call.error is not None else len(call.writes)):
                call.add_next(self._limits, None)
            is_new = self._classify(call, len(calls) == 1) or is_new
        if is_new and not self._gate.is_open:
            return promise_of(self._send_once_upgraded(calls), OutcomeUnknown(_CRASHED))
        return self._send(calls)

    def _classify(self, call: PendingWrites, is_alone: bool) -> bool:
        """Sets `is_transaction`, and returns whether the call needs every node to be of this release."""
        if call.is_atomic and call.error is None and is_alone and self.is_transaction(call):
            excess, is_wide = call.excess(), call.is_wide(self.inverses())
            call.is_transaction = excess is None
            call.needs_this_release = call.needs_this_release or is_wide
            if excess is not None and is_wide:
                call.error = InvalidArgument(f"an atomic batch in several slots has {excess}")
        return call.error is None and call.needs_this_release

    async def _send_once_upgraded(self, calls: list[PendingWrites]) -> object:
        await self._require_upgrade(calls)
        return await result_of(self._send(calls))

    async def _require_upgrade(self, calls: list[PendingWrites]) -> None:
        for call in calls:
            if call.error is None and call.needs_this_release:
                try:
                    await self._gate.open(call.deadline)
                except TaoError as error:
                    call.error = error_for(error.code, f"{_NEEDS_UPGRADE}: {error.message}")

    async def commit(self, call: PendingWrites, deadline: float) -> None:
        call.deadline = min(call.deadline, deadline)
        if (error := await result_of(self.apply([call]))) is not None:
            raise error

    async def _apply_in_steps(self, calls: list[PendingWrites]) -> object:
        for call in calls:
            self._begin(call)
            await self._prepare(call)
            self._classify(call, len(calls) == 1)
        await self._require_upgrade(calls)
        # A call whose writes are all invalid does not claim its request id, so a corrected call can use it.
        if named := [call for call in calls if call.request_id is not None and _has_unsent(call)]:
            await self._claim(named)
        return await result_of(self._send(calls))

    async def _prepare(self, call: PendingWrites) -> None:
        pacer = Pacer()
        for write in call.writes if call.error is None else ():
            if pacer.is_due():
                await pacer.rest()
            fields = write.fields if isinstance(write, ObjectWrite) else None
            try:
                packed = await pack_in_steps(fields) if fields and len(fields) > FIELDS_PER_STEP else None
            except InvalidArgument as error:
                call.refuse_next(error)
            else:
                call.add_next(self._limits, packed)

    async def _claim(self, calls: list[PendingWrites]) -> None:
        claims = []
        for call in calls:
            records = call.writes if call.pop is None else [call.pop]
            fingerprint = await fingerprint_of(records, is_atomic=call.is_atomic)
            claims.append(Claim(call.namespace, call.request_id or b"", fingerprint, call.call_id))
        owners = await self._request_ids.claim(claims, min([call.deadline for call in calls]))
        for call, call_id in zip(calls, owners, strict=True):
            if isinstance(call_id, TaoError):
                call.error = call_id
            elif call_id != call.call_id:
                call.begin(call_id, RESENT, call.kept_ms)
                await self._prepare(call)

    def _begin(self, call: PendingWrites) -> None:
        attempt, now = call.attempt, monotonic()
        call.unique = self._watcher.view.layout.unique
        call_id = None if attempt is None else attempt.call_id
        try:
            if call.deadline <= now:
                raise Unavailable(
                    EXPIRED if attempt is not None and attempt.expires_ms <= 1000 * now else _UNSENT
                )
            if call_id is not None and len(call_id) != CALL_ID_BYTES:
                raise InvalidArgument(f"callId must have {CALL_ID_BYTES} bytes, not {len(call_id)}")
            if call.is_atomic and (reservation := call.reservation()) is not None:
                call.reserving = ReservingCommit(reservation)
            flags = RESENT if attempt is not None and call_id is not None and attempt.is_resend else 0
            if call.request_id is not None:
                check_request_id(call.request_id)
                call.begin(call_id or self.new_call_id(), flags, self._request_ids.kept_ms)
            elif call_id is None:
                call.begin(self.new_call_id(), MAY_GO_UNLOGGED, 0)
            elif flags or self._have_logs():
                call.begin(call_id, flags, 0)
            else:  # Refusing the whole call lets its client try again without a call id.
                raise NoLog
        except TaoError as error:
            call.error = error.with_traceback(None)

    def _send(self, calls: list[PendingWrites]) -> Promise:
        unsent: list[Operation] = []
        deadline, has_pop = inf, False
        for call in calls:
            if call.error is None:
                call.collect_unsent(unsent)
                deadline, has_pop = min(deadline, call.deadline), has_pop or call.pop is not None
        if not unsent:
            return resolved(None)
        if calls[0].is_transaction:
            coordinator, reserving = self._forwarder.transactions, calls[0].reserving
            if reserving is None:
                return promise_of(coordinator.commit(unsent, deadline), OutcomeUnknown(_CRASHED))
            return promise_of(reserving.run(coordinator, unsent, deadline), OutcomeUnknown(_CRASHED))
        delivered = self._forwarder.start(unsent, deadline, len(calls) > 1).ended
        if not has_pop:
            return delivered
        ended = Promise()
        delivered.add_done_callback(partial(self._go_on_popping, calls, ended))
        return ended

    def _go_on_popping(self, calls: list[PendingWrites], ended: Promise, _delivered: Promise) -> None:
        try:
            for call in calls:
                if isinstance(call, PendingPop):
                    call.take_outcomes()
            self._send(calls).add_done_callback(partial(_pass_on, ended))
        except Exception as error:
            ended.set_result(error)

    def _have_logs(self) -> bool:
        view = self._watcher.view
        if view is not self._view:
            self._view = view
            self._all_keep_logs = all([each.keeps_log or not each.holder for each in view.leases.values()])
        return self._all_keep_logs


def _has_unsent(call: PendingWrites) -> bool:
    unsent: list[Operation] = []
    call.collect_unsent(unsent)
    return bool(unsent)


def _pass_on(promise: Promise, ended: Promise) -> None:
    promise.set_result(ended.result())
