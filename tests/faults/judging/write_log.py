"""Judges whether leaders trim `tao_write_log`, both while writes go on and after they stop."""

import time

from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.survey import select

# A leader deletes a row 30 to 40 s after it first saw it. The rest is for a slow machine.
KEPT_UNDER_LOAD_S = 50
QUIET_S = 60
_POLL_S = 1
_MAX_TERMS = 4


def check_under_load(databases, epochs, keep_writing=lambda: None):
    """The rows that are there now must go, although newer ones keep coming."""
    if not (old := _rows(databases)):
        return [Violation(Rule.LOG_BOUNDED, "recent writes left no row in the log")]

    def remaining():
        keep_writing()
        return old & _rows(databases)

    return _await_none(remaining, epochs, KEPT_UNDER_LOAD_S, "under load")


def check_at_rest(databases, epochs):
    return _await_none(lambda: _rows(databases), epochs, QUIET_S, "at rest")


def _rows(databases):
    query = "SELECT * FROM tao_write_log"
    return {(name, *row) for name, database in databases.items() for row in select(database, query)}


def _await_none(remaining, epochs, limit_s, when):
    """A new leader counts from when it first saw the rows, so the wait starts again with each term."""
    for _ in range(_MAX_TERMS):
        terms, deadline = epochs(), time.monotonic() + limit_s
        while (rows := remaining()) and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        if not rows:
            return []
        if epochs() == terms:
            break
    return [Violation(Rule.LOG_BOUNDED, f"{len(rows)} rows outlived {limit_s} s {when}")]
