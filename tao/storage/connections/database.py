"""One database: runs work in a transaction, and says of a failure what is known about its outcome."""

import re
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from pymysql.err import DataError, IntegrityError, error_map
from sqlalchemy import URL, Connection, Dialect, Engine, event, exc
from sqlalchemy.exc import DBAPIError

from tao.model.errors import InvalidArgument, OutcomeUnknown, TaoError, Unavailable
from tao.storage.connections.abandoned import MAX_STUCK, AbandonedSessions
from tao.storage.connections.engines import Engines, Purpose, make_engine
from tao.storage.connections.failing_work import FailingWork
from tao.storage.connections.urls import parse_url
from tao.storage.rows import promotion
from tao.storage.rows.fences import ReadOnlyServer
from tao.storage.rows.identity import read_identity

T = TypeVar("T")
Work = Callable[[Connection], T]

_CHECKED = "checked"
_USER = "user"
_WRITES = "writes"
_CHANGES = ("INSERT", "UPDATE", "DELETE")
_ATTEMPTS = 3
_RETRY_WITHIN_S = 1.0
_RECONNECT_S = 1.0
# The option read_only; a table, a transaction, the server or InnoDB in a read-only mode.
READ_ONLY = {1290, 1036, 1792, 1836, 1874}
_NO_ANSWER = 2013
_LOCKED = {1205, 3572}
# No privilege, no table, a full table, the binary log's format.
_NOT_ALLOWED = {1044, 1142, 1143, 1146, 1114, 1665}
_LOST_A_RACE = {1020, 1213}
_INTERRUPTED = 1317  # By a KILL.
# A packet too large, a trigger's SIGNAL, an overflow, a CHECK constraint: one row's fault, not the server's.
_BAD_ROW = {1153, 1301, 1644, 1690, 3819, 4025}
_BAD_ROW |= {number for number, kind in error_map.items() if kind in (DataError, IntegrityError)}
_ACCOUNT = re.compile(r"[`'\"][^`'\"]*[`'\"]@[`'\"][^`'\"]*[`'\"]")


class DatabaseUnavailable(Unavailable):
    """Nothing was committed."""

    def __init__(self, message: str, error_number: int | None) -> None:
        super().__init__(message)
        self.error_number = error_number


class Rejected(InvalidArgument):
    """The database works, but refused something in this transaction. Nothing was committed."""


class Locked(DatabaseUnavailable):
    """Another transaction holds a row that this one needs. Nothing was committed."""


class Database:
    def __init__(self, name: str, url: str) -> None:
        self.name = name
        self.url = parse_url(url)
        self.statements = 0
        self.address_number = 0  # Rises when connections that are open may lead to the wrong server.
        # Whether to take a promoted or restarted server into use. Only nodes may do that.
        self.follows_promotion = False
        self.cluster_id: str | None = None  # If set, each new connection checks that it is this cluster's.
        self.hides_account = False  # For a node, whose errors reach callers.
        self.abandoned = AbandonedSessions()
        self.failing = FailingWork()
        self._engines = Engines(self._make_engine)
        self._server: int | None = None
        self._reconnected_at = -_RECONNECT_S

    @property
    def is_checked(self) -> bool:
        """Whether a new connection must be checked before its first use."""
        return self.follows_promotion or self.cluster_id is not None

    def require_identity(self, found: tuple[str, ...] | None) -> None:
        """`found` is the cluster and the name that a connection has read."""
        if self.cluster_id is not None and found != (self.cluster_id, self.name):
            raise Unavailable(
                f"the URL of {self.name} leads to a database that is not this cluster's {self.name}"
            )

    def read(self, work: Work[T]) -> T:
        return self.run(Purpose.SNAPSHOT, work)

    def write(self, work: Work[T]) -> T:
        return self.run(Purpose.WRITE, work)

    def run(self, purpose: Purpose, work: Work[T]) -> T:
        """`work` may be run again after a deadlock or on a stale connection. A failed COMMIT never is."""
        return self._run(purpose, work, check_server=self.is_checked)

    def repoint(self, url: URL) -> None:
        """Uses a new URL. Work under way ends on the old one."""
        self.url = url
        self._engines.discard()
        self.address_number += 1

    def _run(self, purpose: Purpose, work: Work[T], *, check_server: bool) -> T:
        began = monotonic()
        attempt = 1
        while True:
            changes: list[bool] = []  # It gains an item for each statement that writes.
            try:
                with self._engines.connect(purpose) as connection:
                    connection.info[_USER] = self
                    if self.abandoned.is_due():
                        self.abandoned.end(connection)
                    if check_server and (_CHECKED, self.follows_promotion) not in connection.info:
                        self._check_server(connection, purpose)
                    connection.info[_WRITES] = changes
                    result = work(connection)
                    if purpose in (Purpose.WRITE, Purpose.ADMIN):
                        self._commit(connection)
                    self.failing.succeeded((purpose, bool(changes)))
                    return result
            except ReadOnlyServer:
                self.reconnect()
                raise
            except OutcomeUnknown as error:
                self.note_failure(purpose, True, error)
                raise
            except DBAPIError as error:
                number = _error_number(error)
                is_bad_row = isinstance(error, exc.DataError | exc.IntegrityError)
                failure = self.failure(number, _reason(error), is_bad_row=is_bad_row)
                if not may_retry(number, error.connection_invalidated, attempt, began):
                    self.note_failure(purpose, bool(changes), failure)
                    raise failure from error
                attempt += 1

    def failure(self, number: int | None, reason: str, *, is_bad_row: bool = False) -> TaoError:
        """The exception for an error that came before any COMMIT."""
        if number in READ_ONLY:
            self.reconnect()
        if number in _LOCKED:
            return Locked(f"database {self.name}: another transaction holds a lock on a row", number)
        if is_bad_row or number in _BAD_ROW:
            return Rejected(f"database {self.name} refused it: {self.shown(reason)}")
        return DatabaseUnavailable(f"database {self.name}: {self.shown(reason)}", number)

    def unconfirmed(self, reason: str) -> OutcomeUnknown:
        """The exception for an error that may have come after a COMMIT."""
        return OutcomeUnknown(f"database {self.name} did not confirm the commit: {self.shown(reason)}")

    def note_failure(self, purpose: Purpose, writes: bool, error: TaoError) -> None:
        """Records a failure of the database, unless one row or one very long list is to blame."""
        if not isinstance(error, Locked | Rejected) and purpose is not Purpose.LONG_SNAPSHOT:
            is_lost = not isinstance(error, DatabaseUnavailable) or error.error_number == _NO_ANSWER
            self.failing.failed((purpose, writes), monotonic(), is_unanswered=writes and is_lost)

    def require_room_to_write(self) -> None:
        if (stuck := self.abandoned.stuck) >= MAX_STUCK:
            text = f"database {self.name} has stalled: {stuck} abandoned sessions still wait in it"
            raise DatabaseUnavailable(text, None)

    def shown(self, reason: str) -> str:
        """The text of an error, as callers may see it."""
        if not self.hides_account:
            return reason
        user = re.escape(self.url.username or "")
        return re.sub(rf"(?i)(user |://)'?{user}\b'?", r"\1(hidden)", _ACCOUNT.sub("(hidden)", reason))

    def dialect(self) -> Dialect:
        """The server's SQL dialect. This connects, since the SQL depends on the server's version."""
        return self._run(Purpose.STATEMENT, lambda connection: connection.dialect, check_server=False)

    def close(self) -> None:
        self._engines.close()

    def close_unused(self, for_s: float) -> None:
        self._engines.close(unused_for_s=for_s)

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def reconnect(self) -> None:
        """Drops the connections, since a server that has turned read-only may have been replaced."""
        if monotonic() - self._reconnected_at > _RECONNECT_S:
            self._reconnected_at = monotonic()
            self.repoint(self.url)

    def take_into_use(self) -> None:
        """Raises the counters, after a connection has found that the server is new, or has restarted."""

        def take(connection: Connection) -> None:
            identity = read_identity(connection)
            self.require_identity(identity and identity[:2])
            promotion.take_into_use(connection, self.name)

        try:
            self._run(Purpose.WRITE, take, check_server=False)
        except OutcomeUnknown as error:  # The doubt is about this transaction. The caller's has not begun.
            raise Unavailable(error.message) from error

    def note_server(self, server: int) -> None:
        last, self._server = self._server, server
        if last not in (None, server):
            self.repoint(self.url)  # The other connections may still lead to the previous server.

    def _check_server(self, connection: Connection, purpose: Purpose) -> None:
        """Before a connection's first use: refuses another cluster's database, and makes any due jump."""
        identity, found = read_identity(connection), promotion.read_server_identity(connection)
        connection.rollback()
        try:
            self.require_identity(identity and identity[:2])
            if self.follows_promotion and found.recorded != found.server:
                self.take_into_use()
                if promotion.read_server_identity(connection).recorded != found.server:
                    raise Unavailable(f"more than one server answers for database {self.name}")
                connection.rollback()
            elif self.follows_promotion and purpose is Purpose.WRITE and promotion.has_restarted(connection):
                self.take_into_use()
        except Unavailable:
            connection.invalidate()  # The address may lead to the right server next time.
            raise
        connection.info[_CHECKED, self.follows_promotion] = True
        self.note_server(found.server)

    def _commit(self, connection: Connection) -> None:
        try:
            connection.commit()
        except DBAPIError as error:
            connection.invalidate()
            raise self.unconfirmed(_reason(error)) from error

    def _make_engine(self, purpose: Purpose) -> Engine:
        engine = make_engine(self.url, purpose, self.abandoned.add)
        event.listen(engine, "before_cursor_execute", self._before_statement)
        return engine

    def end_abandoned(self) -> None:
        """Kills abandoned sessions, by running empty work: all blocking work does that before it begins."""
        with suppress(TaoError):
            self._run(Purpose.STATEMENT, lambda _connection: None, check_server=False)

    def _before_statement(self, connection: Connection, _cursor: Any, statement: str, *_details: Any) -> None:
        if statement.startswith(_CHANGES):
            self.require_room_to_write()
            connection.info.get(_WRITES, []).append(True)
        connection.info.get(_USER, self).statements += 1


class Onlooker(Database):
    """Looks at a node's database on the connection that the node keeps there for single statements.

    Its statements and failures do not count as the node's, and it takes no new server into use.
    """

    def __init__(self, owner: Database) -> None:
        super().__init__(owner.name, owner.url.render_as_string(hide_password=False))
        self._engines, self.abandoned = owner._engines, owner.abandoned

    def read(self, work: Work[T]) -> T:
        def at_one_moment(connection: Connection) -> T:
            try:
                connection.exec_driver_sql("BEGIN")
                result = work(connection)
                connection.exec_driver_sql("ROLLBACK")
            except BaseException:
                connection.invalidate()  # Or the node's next statement would join this transaction.
                raise
            return result

        return self.run(Purpose.STATEMENT, at_one_moment)

    def repoint(self, url: URL) -> None:
        self.close()  # Only the node may change the address.

    def close(self) -> None:
        self._engines.close(Purpose.STATEMENT)


def is_statements_own(number: int | None) -> bool:
    """Whether the server itself refused the statement.

    Any other error may be a proxy's, about a query that ran.
    """
    return number in _LOCKED | _LOST_A_RACE | _BAD_ROW | _NOT_ALLOWED | READ_ONLY


def may_retry(number: int | None, is_disconnection: bool, attempt: int, began: float) -> bool:
    transient = is_disconnection or number in _LOST_A_RACE or number == _INTERRUPTED
    return transient and attempt < _ATTEMPTS and monotonic() - began < _RETRY_WITHIN_S


def _error_number(error: DBAPIError) -> int | None:
    details = error.orig.args if error.orig else ()
    return details[0] if details and isinstance(details[0], int) else None


def _reason(error: DBAPIError) -> str:
    details = error.orig.args if error.orig else ()
    return " ".join(str(details[-1] if details else type(error.orig).__name__).split()) or "connection lost"
