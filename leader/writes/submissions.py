"""The operations that came to a leader in one request. They are answered together."""

from collections.abc import Sequence

from tao.concurrency.promises import Promise
from tao.messages.public import ErrorCode
from tao.routing.actions import BLOCKED, IN_TRANSACTION, LOCKED, NOT_PRIMARY, REFUSED
from tao.routing.operations import NO_OPTIONS, Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, undecided

_BEHIND_DOUBT = undecided(REFUSED, "the outcome of an earlier write of the same request is unknown")


class Submission:
    def __init__(self, operations: list[Operation]) -> None:
        self.decided = Promise()  # Of the outcomes, in order.
        # An atomic run appears only as its first operation, which has the whole run's weight.
        self.heads: list[Operation] = []
        self.weight = 0
        # A large submission enters the queue a part at a time. The heads before index `admitted` have
        # entered, and the heads before index `first_open` have been answered.
        self.first_open = self.admitted = 0
        # Refusals, by key. A refused write will be sent again, and the request's later writes of the same
        # list or object must not overtake it.
        self.held: dict[bytes, Outcome] = {}
        self._operations = operations
        self._left = len(operations)
        self._take(operations)

    def _take(self, operations: list[Operation]) -> None:
        run_ends = 0
        for index, each in enumerate(operations):
            each.submission = self
            self.weight += each.weight
            if index < run_ends:
                head = self.heads[-1]
                head.weight += each.weight
                continue
            self.heads.append(each)
            if each.options is not NO_OPTIONS and each.options.atomic > 1:
                run_ends = index + each.options.atomic
                each.members = operations[index:run_ends]

    def open_weight(self) -> int:
        """The weight of the operations that have entered the queue, and have not been answered."""
        weight = 0
        for index in range(self.first_open, self.admitted):
            head = self.heads[index]
            if head.outcome is None:
                weight += head.weight
            elif not weight:
                self.first_open = index + 1
        return weight

    def refusal_of(self, head: Operation) -> Outcome | None:
        """The refusal of an earlier write that `head` must not overtake, or None."""
        for each in (head.members or [head]) if self.held and not head.flags & IN_TRANSACTION else ():
            for key in (each.key(), each.second_key()):
                if key in self.held:
                    return self.held[key]
        return None


def answer(operation: Operation, outcome: Outcome) -> None:
    """Only an operation's first answer counts."""
    submission = operation.submission
    if submission is None:
        return
    operation.outcome, operation.submission = outcome, None
    if outcome.sequence == NO_SEQUENCE and _may_come_again(operation, outcome.code):
        refusal = _BEHIND_DOUBT if outcome.code == ErrorCode.OUTCOME_UNKNOWN else outcome
        refusal = refusal if refusal.data is None else undecided(refusal.code, refusal.message)
        submission.held[operation.key()] = refusal
        submission.held[operation.second_key() or operation.key()] = refusal
    submission._left -= 1
    if not submission._left:
        outcomes = []
        for each in submission._operations:
            outcomes.append(each.outcome)
        submission.decided.set_result(outcomes)


def _may_come_again(operation: Operation, code: int) -> bool:
    if operation.flags & IN_TRANSACTION:  # The request's other operations belong to other calls.
        return False
    if code in (REFUSED, LOCKED, BLOCKED):
        return True
    return operation.call_id is not None and code not in (NOT_PRIMARY, ErrorCode.INVALID_ARGUMENT)


def answer_all(heads: Sequence[Operation], outcome: Outcome) -> None:
    for head in heads:
        if head.members is None:
            answer(head, outcome)
        else:
            for each in head.members:
                answer(each, outcome)
