"""One transaction, from its writes to their outcomes.

An attempt prepares every part except one, which is applied together with the decision. The attempt then has
the prepared parts finish. A COMMIT, PREPARE or DECIDE is resent only while it waits for locks. After any
other trouble the attempt is aborted, and another begins under a new id. The writes keep their call ids and
indexes in the leaders' logs, so only one attempt can apply them, even if another node is making attempts too.
"""

from itertools import count
from os import urandom
from time import monotonic

from msgspec.structs import replace

from tao.messages.public import ErrorCode
from tao.model.keys import OBJECTS
from tao.routing.actions import (
    BLOCKED,
    COMMIT,
    DECIDE,
    LOCKED,
    NEEDS_ENTRIES,
    OWNS_ENTRY,
    PREPARE,
    RECALL,
    REFUSED,
    RESERVED,
    TAKEN,
)
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack, undecided, unpack_outcomes
from tao.routing.transactions.draft import Draft
from tao.routing.transactions.records import ID_BYTES, Decision, unpack_decision
from tao.routing.transactions.steps import TransactionSteps, can_try_at_once

_UNKNOWN = int(ErrorCode.OUTCOME_UNKNOWN)
_UNAVAILABLE = int(ErrorCode.UNAVAILABLE)
_CONFLICT = int(ErrorCode.CONFLICT)
_ABORTED = undecided(REFUSED, "the transaction took too long, and a leader undid it")
_UNFINISHED = undecided(_UNKNOWN, "the transaction has committed, but a leader has yet to apply its part")
# After these two, the next attempt starts without a pause, since this attempt has learnt what to change.
_AT_ONCE = undecided(REFUSED, "the objects' unique values kept changing")
_IN_TURN = undecided(REFUSED, "other transactions hold locks that it needs")
_YIELDING = Options(yields=True)


class TransactionCommit:
    def __init__(self, steps: TransactionSteps, writes: list[Operation], deadline: float) -> None:
        self.has_committed = False
        self._steps = steps
        self._router = steps.router
        self._draft = Draft(writes)
        self._deadline = deadline
        self._is_in_doubt = any([write.is_in_doubt for write in writes])
        self._tries_at_once = True
        self._recalls = False  # An attempt has been decided, and what is left is to learn its outcomes.
        self._options = NO_OPTIONS  # The options of the attempt's COMMIT, PREPARE and DECIDE steps.

    async def run(self, *, yields: bool = False) -> None:
        """Gives each write its outcome, by the deadline.

        With `yields`, the outcome is RESERVED if the first attempt meets a reservation. Do not pass `yields`
        if an earlier sending of the writes may have been applied.
        """
        if self._draft.learn_logged_entries():
            self._recall_next()
        for attempt in count():
            self._options = _YIELDING if yields and not attempt else NO_OPTIONS
            trouble = await self._attempt()
            if trouble is None:
                return
            if trouble.code == RESERVED:
                self._draft.give_up(trouble)
                return
            if (trouble is _AT_ONCE or trouble is _IN_TURN) and monotonic() < self._deadline:
                continue
            may_pass = trouble.code < 0 or trouble.code == _UNKNOWN or self._is_in_doubt
            if not (may_pass and await self._router.pause(attempt, self._deadline)):
                break
        assert trouble is not None
        code = _UNAVAILABLE if trouble.code < 0 or trouble.code == _UNKNOWN else trouble.code
        self._draft.give_up(undecided(_UNKNOWN if self._is_in_doubt else code, trouble.message))

    async def _attempt(self) -> Outcome | None:
        """Returns None once the writes have their outcomes, or else the trouble that stopped the attempt."""
        steps, id_ = self._steps, urandom(ID_BYTES)
        parts = steps.parts_of(self._draft.operations(self._router.watcher.view.layout.inverses))
        if self._recalls:
            return await self._recall(id_, parts)
        at_once = self._tries_at_once and len(parts) > 1 and can_try_at_once(parts)
        index = _largest(parts) if at_once else len(parts) - 1
        deciding, decision = parts.pop(index), Decision([], {}, [])
        prepared: dict[int, list[Operation]] = {}
        data = id_ + pack(deciding[0].slot)
        if parts and (refused := await self._prepare(data, parts, prepared, decision, at_once)):
            steps.end_soon(id_, None, prepared)
            return await self._take_refusal(*refused)
        if not parts:
            outcome = await steps.send(COMMIT, id_, deciding, self._deadline, self._options)
        else:
            outcome = await self._decide(id_ + pack(decision), deciding, may_wait=index == len(parts))
            if outcome.code == _UNKNOWN:
                return await self._resolve(id_, deciding[0].slot, prepared)
        if not outcome.applied:
            self._doubt_if_unknown(outcome)
            steps.end_soon(id_, None, prepared)
            return outcome if outcome is _IN_TURN else await self._take_refusal(outcome, deciding)
        self.has_committed = True
        if parts:
            decision.add(unpack_decision(outcome.data or b""))
            if (trouble := await self._finish(id_, deciding[0].slot, decision, prepared)) is not None:
                return trouble
        self._draft.take_outcomes()
        return None

    async def _prepare(
        self,
        data: bytes,
        parts: list[list[Operation]],
        prepared: dict[int, list[Operation]],
        decision: Decision,
        at_once: bool,
    ) -> tuple[Outcome, list[Operation]] | None:
        """Adds to `prepared` the slots that may have an intent. Returns the first refusal, with its part.

        With `at_once`, all parts are first tried together, without waiting for locks. A part may wait for a
        lock only while the transaction has no lock in a later part. Otherwise two transactions could wait for
        each other.
        """
        steps, deadline, options = self._steps, self._deadline, self._options
        at_once = at_once and len(parts) > 1
        tried = await steps.try_at_once(PREPARE, data, parts, deadline, options) if at_once else []
        last_locked = -1
        for index, outcome in enumerate(tried):
            last_locked = index if _note_prepared(parts[index], outcome, prepared) else last_locked
        for index, part in enumerate(parts):
            if tried and tried[index].code not in (BLOCKED, LOCKED):
                outcome = tried[index]
            elif index < last_locked:
                self._tries_at_once = False
                return _IN_TURN, []
            else:
                outcome = await steps.send(PREPARE, data, part, deadline, options)
                _note_prepared(part, outcome, prepared)
            if not outcome.applied:
                return outcome, part
            decision.add(unpack_decision(outcome.data or b""))
        return None

    async def _decide(self, data: bytes, part: list[Operation], *, may_wait: bool) -> Outcome:
        """`may_wait` must be false if the transaction has locks in a later part, or it could deadlock."""
        if may_wait:
            return await self._steps.send(DECIDE, data, part, self._deadline, self._options)
        [outcome] = await self._steps.try_at_once(DECIDE, data, [part], self._deadline, self._options)
        if outcome.code not in (BLOCKED, LOCKED):
            return outcome
        self._tries_at_once = False
        return _IN_TURN

    def _doubt_if_unknown(self, outcome: Outcome) -> None:
        if outcome.code == _UNKNOWN:
            self._is_in_doubt = self._draft.is_resend = True

    def _recall_next(self) -> Outcome:
        self._recalls = self._is_in_doubt = self._draft.is_resend = True
        return _AT_ONCE

    async def _resolve(self, id_: bytes, deciding_slot: int, prepared: dict[int, list[Operation]]) -> Outcome:
        """Learns the outcome of a DECIDE that got no answer."""
        outcome = await self._steps.resolve(id_, deciding_slot, self._deadline)
        if outcome.sequence == NO_SEQUENCE:
            self._is_in_doubt = True
            return outcome
        if not outcome.applied:
            self._draft.is_resend = True  # The DECIDE may have logged the failure of a write.
            self._steps.end_soon(id_, None, prepared)
            return _ABORTED
        self.has_committed = True
        if outcome.data is not None:
            await self._finish(id_, deciding_slot, unpack_decision(outcome.data), prepared)
        return self._recall_next()

    async def _finish(
        self, id_: bytes, deciding_slot: int, decision: Decision, prepared: dict[int, list[Operation]]
    ) -> Outcome | None:
        finished = await self._steps.finish(id_, decision, prepared, self._deadline)
        if finished is None:
            self._steps.end_soon(id_, decision, prepared)
            self._recall_next()
            return _UNFINISHED
        self._steps.forget_soon(id_, deciding_slot)
        for slot, members in prepared.items():
            if (outcomes := finished[slot].data) is None:  # Another FINISH came first.
                return self._recall_next()
            for each, outcome in zip(members, unpack_outcomes(outcomes), strict=True):
                each.outcome = outcome
        return None

    async def _recall(self, id_: bytes, parts: list[list[Operation]]) -> Outcome | None:
        for part in parts:
            outcome = await self._steps.send(RECALL, id_, part, self._deadline)
            if outcome.sequence == NO_SEQUENCE:
                return outcome
            if self._take_failure(part):
                return None
        self._draft.take_outcomes()
        return _AT_ONCE if self._draft.learn_logged_entries() else None

    def _take_failure(self, part: list[Operation]) -> bool:
        for each in part:
            if each.outcome is not None and each.outcome.code > 0:
                self._draft.fail(self._draft.sources[each], each.outcome)
                return True
        return False

    async def _take_refusal(self, outcome: Outcome, part: list[Operation]) -> Outcome | None:
        """`outcome` is that of the part's step, which was not applied."""
        if outcome.sequence != NO_SEQUENCE:
            return None if self._take_failure(part) else self._recall_next()
        for each in part:
            assert each.outcome is not None
            if each.outcome.code == NEEDS_ENTRIES:
                self._draft.learn(self._draft.sources[each], each.outcome)
            elif each.outcome.code == TAKEN and each.outcome.version:
                return await self._ask_owner(each, each.outcome)
        return _AT_ONCE if outcome.code == NEEDS_ENTRIES else outcome

    async def _ask_owner(self, taking: Operation, taken: Outcome) -> Outcome | None:
        """Asks whether the entry's owner still has the value, since the entry counts only while it does.

        The owner may have expired, for example. If the owner takes the value again after this answer, the
        entry gets a new version, and so is not replaced.
        """
        if self._draft.rival_of(taking) is None:
            if self._draft.suppose_freed(taking.edge(), taken.id):
                return _AT_ONCE
            question = Operation(OWNS_ENTRY, OBJECTS, taken.id, 0, pack(taking.edge()), NO_OPTIONS)
            await self._steps.sender.deliver([question], self._deadline)
            assert question.outcome is not None
            if question.outcome.code:
                return question.outcome
            if not question.outcome.applied:
                self._draft.stale[taking.edge()] = taken.version
                return _AT_ONCE
        return await self._refuse(self._draft.sources[taking], taking.space, taken.id)

    async def _refuse(self, culprit: Operation, entry_type: int, owner: int) -> Outcome | None:
        """Has the culprit's leader log the failure, unless another attempt has applied the write."""
        index = self._router.watcher.view.layout.unique.by_entry_type.get(entry_type)
        if index is None:
            return undecided(REFUSED, "this node has yet to hear of a unique field")
        text = f"another object of type {index.object_type} has this value in unique field {index.field!r}"
        # Only an operator's write has no call id, and an operator is told which object has the value.
        if culprit.call_id is None:
            self._draft.fail(culprit, Outcome(False, owner, 0, NO_SEQUENCE, code=_CONFLICT, message=text))
            return None
        draft = self._draft
        draft.sources = {draft.member(write): write for write in draft.writes if write.slot == culprit.slot}
        for each, write in draft.sources.items():
            if write is culprit:
                each.options = replace(each.options, refusal=text)
        # The culprit goes first, so that its failure decides the step. The other writes are then logged as
        # not applied, even if they would have needed entries.
        part = sorted(draft.sources, key=lambda each: draft.sources[each] is not culprit)
        return await self._take_refusal(
            await self._steps.send(COMMIT, bytes(ID_BYTES), part, self._deadline), part
        )


def _largest(parts: list[list[Operation]]) -> int:
    """The index of the largest part, which should decide, since it then needs no intents. Ties go last."""
    return max([(len(part), index) for index, part in enumerate(parts)])[1]


def _note_prepared(part: list[Operation], outcome: Outcome, prepared: dict[int, list[Operation]]) -> bool:
    """Whether the part may have intents now."""
    if not outcome.applied and outcome.code != _UNKNOWN:
        return False
    for each in part:
        prepared.setdefault(each.slot, []).append(each)
    return True
