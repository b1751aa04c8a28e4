"""Ends the sessions that a node has given up on, and counts those that will not end.

A server does not notice that its client has left while a statement waits, such as a COMMIT that no replica
confirms. If each new attempt left another session behind, the server would soon refuse everyone.

Each session takes a named lock, and is later found by that name. The session's number would not do: after a
restart, or behind a proxy, that number may belong to another session.
"""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from sqlalchemy import Connection, func, select
from sqlalchemy.exc import DBAPIError

# Once this many sessions have outlasted a KILL, no more writes are begun.
MAX_STUCK = 4

_LOOK_EVERY_S = 0.25
_NAMES_PER_LOOK = 100


def new_session_name() -> str:
    return f"tao-session:{secrets.token_hex(16)}"


def naming_statement(name: str) -> str:
    """The statement fails on a server without named locks. The session then cannot be found again."""
    return f"SELECT GET_LOCK('{name}', 0)"


class AbandonedSessions:
    """The abandoned sessions of one database. Any thread may use this object."""

    def __init__(self) -> None:
        self.total = 0  # Sessions that were still on the server when they were first looked for.
        # Sessions that were still there at the last look, after an earlier look had killed them.
        self.stuck = 0
        self._is_killed: dict[str, bool] = {}  # By name.
        self._next_look_at = 0.0
        self._lock = threading.Lock()

    def add(self, name: str) -> None:
        self._is_killed[name] = False

    def is_due(self) -> bool:
        return bool(self._is_killed) and monotonic() >= self._next_look_at

    def end(self, connection: Connection) -> None:
        """Kills the abandoned sessions that remain.

        An account needs no privilege to kill its own sessions.
        """
        if not self._lock.acquire(blocking=False):
            return
        try:
            self._end(connection, list(self._is_killed)[:_NAMES_PER_LOOK])
        finally:
            self._next_look_at = monotonic() + _LOOK_EVERY_S
            self._lock.release()

    def _end(self, connection: Connection, names: list[str]) -> None:
        numbers = [None] * len(names)
        with _ignoring_refusal():
            numbers = list(connection.execute(select(*map(func.is_used_lock, names))).one()) if names else []
        stuck = 0
        for name, number in zip(names, numbers, strict=True):
            if number is None:
                del self._is_killed[name]
                continue
            stuck += self._is_killed[name]
            self.total += not self._is_killed[name]
            self._is_killed[name] = True
            with _ignoring_refusal():  # It may have ended just now.
                connection.exec_driver_sql(f"KILL {number:d}")
        self.stuck = stuck


@contextmanager
def _ignoring_refusal() -> Iterator[None]:
    try:
        yield
    except DBAPIError as error:
        if error.connection_invalidated:
            raise
