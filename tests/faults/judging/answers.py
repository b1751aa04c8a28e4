"""Judges which calls failed, how, and when."""

from tests.faults.judging.history import Kind, Outcome
from tests.faults.judging.rules import Rule, Violation

# A sender gives up once too little time is left for a pause and another attempt.
LAST_SHARE, LAST_PAUSE_S = 0.2, 0.3
# A node that has just started or woken may still refuse calls, since it cannot tell how long they waited.
WAKING_S = 1.0


def check_answers(history):
    for op in history.ops:
        is_silent = op.outcome is Outcome.SILENT
        if op.outcome is Outcome.WRONG or (is_silent and not _was_away(history, op)):
            yield Violation(Rule.ANSWERS, str(op))
        elif op.kind is Kind.HIT and not is_silent and not (op.ok and op.value):
            yield Violation(Rule.HITS, str(op))
        if _gave_up_early(history, op):
            yield Violation(Rule.KEEPS_TRYING, f"{op.expires - op.ended:.2f} s were left to {op}")
        if _had_to_succeed(history, op) and op.outcome not in (Outcome.OK, Outcome.CONFLICT):
            yield Violation(Rule.NO_FAILURE, str(op))


def _was_away(history, op, and_after_s=0.0):
    """Whether the one node that the caller stays on was dead or paused during the call."""
    return any(
        outage.node == op.node and outage.began < op.ended and op.began < outage.ended + and_after_s
        for outage in history.outages
    )


def _gave_up_early(history, op):
    if op.outcome is not Outcome.UNKNOWN or op.timeout_s is None:
        return False
    is_early = op.expires - op.ended > LAST_SHARE * op.timeout_s + LAST_PAUSE_S
    return is_early and (op.resends or not _was_away(history, op))


def _had_to_succeed(history, op):
    is_covered = any(span.began < op.ended and op.began < span.ended for span in history.survivable)
    return is_covered and not op.is_hasty and not _was_away(history, op, WAKING_S)
