"""Queues one database's operations, whoever sent them, and makes a transaction of each batch.

- Several transactions run at once, and no two share a slot. The operations of a slot keep their order.
- A large request enters the queue a part at a time, so that it takes only some of the connections, and an
  import leaves room for other writes.
- Writes to a list or object that was lately found locked get transactions of their own. Those transactions
  also take only some of the connections.
- An operation enters the queue only once no transaction holds a lock that the operation needs.
"""

from collections import deque
from time import monotonic
from typing import Any

from leader.fencing.held_slots import HeldSlots
from leader.locks.table import Locks
from leader.writes.committer import IS_LOCKED, Committer
from leader.writes.submissions import Submission, answer, answer_all
from leader.writes.transaction import BATCH_WEIGHT
from tao.concurrency.background import Tasks
from tao.concurrency.batching import LINGER_S, Batch, Batcher, BatchLimits
from tao.concurrency.promises import Promise
from tao.model.errors import OutcomeUnknown, Overloaded, Unavailable
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.slots import SLOT_COUNT
from tao.model.types.edge_types import InversePhase
from tao.native import memory
from tao.routing.actions import DEFERS_INVERSE, FIRST_STEP, IN_TRANSACTION, MATCH
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with

# A commit costs as much as several writes, so a batch smaller than this waits for the batch under way.
_MIN_SECOND_BATCH = 4
_GATHER_S = 0.01
_LOCK_REMEMBERED_S = 5.0
_MAX_LOCKS_REMEMBERED = 10_000
_MATCHING = InversePhase.MATCHING


class WriteQueue(Batcher):
    def __init__(
        self,
        name: str,
        committer: Committer,
        held_slots: HeldSlots,
        locks: Locks,
        transactions: int,
        max_queued: int,
        timeout_s: float,
    ) -> None:
        super().__init__(BatchLimits(transactions, BATCH_WEIGHT, _GATHER_S, _MIN_SECOND_BATCH, LINGER_S))
        self._name = name
        self._committer = committer
        self._held_slots = held_slots
        self._max_queued = max_queued
        self._max_margin_s = timeout_s / 2
        self._max_slow = max(1, transactions // 2)
        self._busy = bytearray(SLOT_COUNT)
        self._large: deque[Submission] = deque()
        self._unadmitted = 0  # In weight.
        self._is_admitting = False
        self._alone = 0  # How many running batches have writes with `goes_alone`.
        self._locked_until: dict[bytes, float] = {}  # Oldest first.
        self._tasks = Tasks()
        self.locks = locks
        locks.on_turn, locks.on_answer = self._enqueue, self._answer

    def waiting(self) -> int:
        return self.queued + self._unadmitted

    def submit(self, operations: list[Operation]) -> Promise:
        """Promises the operations' outcomes."""
        submission = Submission(operations)
        if self.waiting() and self.waiting() + submission.weight > self._max_queued:
            full = Overloaded(f"the write queue of database {self._name} is full")
            answer_all(submission.heads, failed_with(full))
            return submission.decided
        if self._held_slots.inverses:
            for each in operations:
                self._find_partner(each)
        if self._locked_until:
            self._set_locked_apart(submission)
        # A large step does not wait for room, because the room may be taken by writes that are waiting for
        # the step's own transaction.
        if submission.weight <= BATCH_WEIGHT or (
            len(submission.heads) == 1 and operations[0].action >= FIRST_STEP
        ):
            for each in submission.heads:
                self._admit(each)
        else:
            self._large.append(submission)
            self._unadmitted += submission.weight
            self._admit_large()
        return submission.decided

    def _admit(self, head: Operation) -> None:
        if self.locks.is_idle and head.action < FIRST_STEP:
            self._enqueue(head)
        else:
            self.locks.admit(head)

    def _enqueue(self, head: Operation) -> None:
        if head.action >= FIRST_STEP and head.options.reserves:
            self._confirm_reservation(head)
        else:
            head.lock_loads = self.locks.loads
            self.add(head)

    def _confirm_reservation(self, head: Operation) -> None:
        """Answers a reservation's HOLD or RELEASE without checking the fences, since safety needs neither."""
        for each in head.members or [head]:
            answer(each, Outcome(True, 0, 0, self._held_slots.sequences.get(each.slot, 0)))
        self.locks.end(head)

    def _answer(self, head: Operation, outcome: Outcome) -> None:
        answer_all([head], outcome)
        self._admit_large_soon()

    def close(self) -> None:
        """Answers the running operations that can be resent, so that their senders ask the next leader."""
        unknown = failed_with(OutcomeUnknown("the leader stepped down during the transaction"))
        for batch in list(self._running.values()):
            answer_all([head for head in batch.items if head.is_repeatable()], unknown)

    async def finish_slots(self, first: int, last: int, timeout_s: float) -> bool:
        """Waits for the running batches, if any of these slots is busy."""
        return self._busy.find(1, first, last + 1) < 0 or await self.finish_running(timeout_s)

    def caller_of(self, item: Any) -> object:
        """A transaction's step does not linger, since others may be waiting for its locks."""
        return item.call_id if item.action < FIRST_STEP else None

    def take(self) -> list[Any]:
        """Skips an operation whose slot is busy, and any later operation that shares a slot with that one."""
        queue, weight = self._queue, 0
        taken: list[Operation] = []
        passed: list[Operation] = []
        barred: set[int] = set()
        while queue:
            head = queue[0]
            if taken and weight + head.weight > BATCH_WEIGHT:
                break
            queue.popleft()
            if self._may_join(head, taken) and self._is_free(head, barred):
                taken.append(head)
                weight += head.weight
            else:
                passed.append(head)
                for each in head.members or [head]:
                    barred.add(each.slot)
                    barred.add(each.partner_slot if each.partner_slot >= 0 else each.slot)
        self._is_blocked = not taken
        queue.extendleft(reversed(passed))
        return taken

    def start(self, batch: Batch) -> None:
        slots: list[int] = []
        for head in batch.items:
            for each in head.members or (head,):
                slots.append(each.slot)
                if each.partner_slot >= 0:
                    slots.append(each.partner_slot)
        self._mark(slots, True)
        self._alone += head.goes_alone
        self._tasks.spawn(self._commit(batch, slots))

    def expire(self, item: Any, has_started: bool) -> None:
        if not has_started and item.action >= FIRST_STEP:
            self.locks.end(item)
            self._loop.call_soon(self.locks.wake)
        if item.submission is None:
            return
        if not has_started and item.deadline > monotonic():
            answer_all([item], failed_with(Overloaded(f"database {self._name} cannot keep up")))
        else:
            error = OutcomeUnknown if has_started else Unavailable
            answer_all([item], failed_with(error(f"database {self._name} did not answer in time")))
        self._admit_large_soon()

    def _admit_large_soon(self) -> None:
        if self._large and not self._is_admitting:
            self._is_admitting = True
            self._loop.call_soon(self._admit_large)

    async def _commit(self, batch: Batch, slots: list[int]) -> None:
        began = monotonic()
        try:
            await self._committer.commit(batch.items)
        except Exception:
            self.abandon(batch)
        finally:
            self._mark(slots, False)
            self._finish(batch, began)

    def _mark(self, slots: list[int], is_busy: bool) -> None:
        for slot in slots:
            memory.store(self._busy, slot, 1, is_busy)

    def _finish(self, batch: Batch, began: float) -> None:
        now = monotonic()
        # Under overload, a write with too little time left is refused, instead of being committed late.
        self.margin_s = min(2 * (now - began), self._max_margin_s)
        self._alone -= batch.items[0].goes_alone
        for head in batch.items:
            if head.action >= FIRST_STEP:
                self.locks.end(head)
            if head.outcome is IS_LOCKED or self._locked_until:
                self._locked_until.pop(head.key(), None)
                if head.outcome is IS_LOCKED:
                    self._locked_until[head.key()] = now + _LOCK_REMEMBERED_S
        if not self.locks.is_idle:
            self.locks.wake()
        self.end(batch)
        if self._large:
            self._admit_large()

    def _admit_large(self) -> None:
        self._is_admitting, now = False, monotonic()
        room = self._max_slow * BATCH_WEIGHT
        for submission in list(self._large):
            room -= submission.open_weight()
            while submission.admitted < len(submission.heads):
                head = submission.heads[submission.admitted]
                if room <= 0 and head.deadline > now:
                    break
                submission.admitted += 1
                self._unadmitted -= head.weight
                room -= head.weight
                self._admit(head)
            if submission.decided.done() and submission.admitted == len(submission.heads):
                self._large.remove(submission)

    def _find_partner(self, write: Operation) -> None:
        """Sets `partner_slot` if the write's transaction could also write the edge's other direction."""
        inverses = self._held_slots.inverses
        if write.flags & IN_TRANSACTION or write.inverse_type(inverses) == OBJECTS:
            return
        if write.action == MATCH:
            is_wanted = write.found.rereads_primary
        else:
            is_wanted = inverses[write.space].phase is _MATCHING and not write.flags & DEFERS_INVERSE
        if is_wanted and self._held_slots.owner(slot_of_id(write.to_id)) is not None:
            write.partner_slot = slot_of_id(write.to_id)

    def _set_locked_apart(self, submission: Submission) -> None:
        """Keeps writes that may meet a lock out of other writes' batches.

        If their request also has other writes, they are refused, and the sender resends them alone.
        """
        locked, now = self._locked_until, monotonic()
        while locked and (next(iter(locked.values())) < now or len(locked) > _MAX_LOCKS_REMEMBERED):
            del locked[next(iter(locked))]
        slots = {head.slot for head in submission.heads if head.key() in locked}
        suspect = [head for head in submission.heads if head.slot in slots]
        if len(suspect) < len(submission.heads):
            answer_all(suspect, IS_LOCKED)
            return
        for head in suspect:
            head.goes_alone = True
            for each in head.members or [head]:
                each.partner_slot = each.partner_slot if each.action == MATCH else -1

    def _may_join(self, head: Operation, taken: list[Operation]) -> bool:
        if not taken:
            return not head.goes_alone or self._alone < self._max_slow
        first = taken[0]
        return head.goes_alone == first.goes_alone and (not head.goes_alone or head.slot == first.slot)

    def _is_free(self, head: Operation, barred: set[int]) -> bool:
        if head.members is None:
            return self._has_free_slots(head, barred)
        return all([self._has_free_slots(each, barred) for each in head.members])

    def _has_free_slots(self, write: Operation, barred: set[int]) -> bool:
        other = write.partner_slot if write.partner_slot >= 0 else write.slot
        if memory.byte(self._busy, write.slot) or memory.byte(self._busy, other):
            return False
        return not barred or (write.slot not in barred and other not in barred)
