"""One database: runs work in a transaction, and says of a failure what is known about its outcome."""

import threading
from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar

from pymysql.err import DataError, IntegrityError, error_map
from sqlalchemy import URL, Connection, Dialect, Engine, event, exc
from sqlalchemy.exc import DBAPIError

from tao.model.errors import InvalidArgument, OutcomeUnknown, TaoError, Unavailable
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.urls import parse_url
from tao.storage.rows import promotion
from tao.storage.rows.fences import ReadOnlyServer
from tao.storage.rows.identity import read_identity

T = TypeVar("T")
Work = Callable[[Connection], T]

_CHECKED = "checked"
_ATTEMPTS = 3
_RETRY_WITHIN_S = 1.0
_RECONNECT_S = 1.0
READ_ONLY = 1290
_LOCKED = {1205, 3572}
# No privilege, no table, a full table, the binary log's format, a read-only transaction or server.
_NOT_ALLOWED = {1044, 1142, 1143, 1146, 1114, 1665, 1792, 1836}
_LOST_A_RACE = {1020, 1213}
_INTERRUPTED = 1317  # By a KILL.
# A packet too large, a trigger's SIGNAL, an overflow, a CHECK constraint: one row's fault, not the server's.
_BAD_ROW = {1153, 1301, 1644, 1690, 3819, 4025}
_BAD_ROW |= {number for number, kind in error_map.items() if kind in (DataError, IntegrityError)}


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
        # Whether a server that is new to the database is taken into use. Only nodes may decide that.
        self.follows_promotion = False
        self.cluster_id: str | None = None  # If set, each new connection checks that it is this cluster's.
        self._engines: dict[Purpose, Engine] = {}
        self._lock = threading.Lock()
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
        with self._lock:
            self.url, old, self._engines = url, self._engines, {}
            self.address_number += 1
        for engine in old.values():
            engine.dispose()

    def _run(self, purpose: Purpose, work: Work[T], *, check_server: bool) -> T:
        began = monotonic()
        attempt = 1
        while True:
            try:
                with self._engine(purpose).connect() as connection:
                    if check_server and _CHECKED not in connection.info:
                        self._check_server(connection)
                    result = work(connection)
                    if purpose in (Purpose.WRITE, Purpose.ADMIN):
                        self._commit(connection)
                    return result
            except ReadOnlyServer:
                self.reconnect()
                raise
            except DBAPIError as error:
                number = _error_number(error)
                is_bad_row = isinstance(error, exc.DataError | exc.IntegrityError)
                failure = self.failure(number, _reason(error), is_bad_row=is_bad_row)
                if not may_retry(number, error.connection_invalidated, attempt, began):
                    raise failure from error
                attempt += 1

    def failure(self, number: int | None, reason: str, *, is_bad_row: bool = False) -> TaoError:
        """The exception for an error that came before any COMMIT."""
        if number == READ_ONLY:
            self.reconnect()
        if number in _LOCKED:
            return Locked(f"database {self.name}: another transaction holds a lock on a row", number)
        if is_bad_row or number in _BAD_ROW:
            return Rejected(f"database {self.name} refused it: {reason}")
        return DatabaseUnavailable(f"database {self.name}: {reason}", number)

    def dialect(self) -> Dialect:
        """The server's SQL dialect. This connects, since the SQL depends on the server's version."""
        return self._run(Purpose.STATEMENT, lambda connection: connection.dialect, check_server=False)

    def close(self) -> None:
        with self._lock:
            for engine in self._engines.values():
                engine.dispose()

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
        """Raises the counters, after a connection has found another server than the one that the database
        records.
        """

        def take(connection: Connection) -> None:
            identity = read_identity(connection)
            self.require_identity(identity and identity[:2])
            promotion.take_into_use(connection, self.name)

        try:
            self._run(Purpose.WRITE, take, check_server=False)
        except OutcomeUnknown as error:  # Of that transaction, not of the caller's.
            raise Unavailable(error.message) from error

    def note_server(self, server: int) -> None:
        last, self._server = self._server, server
        if last not in (None, server):
            self.repoint(self.url)  # The other connections may still lead to the last one.

    def _check_server(self, connection: Connection) -> None:
        """Refuses another cluster's database, and notices a promoted server before its counters are used."""
        identity, found = read_identity(connection), promotion.read_server_identity(connection)
        connection.rollback()
        try:
            self.require_identity(identity and identity[:2])
            if self.follows_promotion and found.recorded != found.server:
                self.take_into_use()
                if promotion.read_server_identity(connection).recorded != found.server:
                    raise Unavailable(f"more than one server answers for database {self.name}")
                connection.rollback()
        except Unavailable:
            connection.invalidate()  # The address may lead to the right server next time.
            raise
        connection.info[_CHECKED] = True
        self.note_server(found.server)

    def _commit(self, connection: Connection) -> None:
        try:
            connection.commit()
        except DBAPIError as error:
            connection.invalidate()
            raise OutcomeUnknown(
                f"database {self.name} did not confirm the commit: {_reason(error)}"
            ) from error

    def _engine(self, purpose: Purpose) -> Engine:
        with self._lock:
            if purpose not in self._engines:
                self._engines[purpose] = make_engine(self.url, purpose)
                event.listen(self._engines[purpose], "before_cursor_execute", self._count_statement)
            return self._engines[purpose]

    def _count_statement(self, *_details: Any) -> None:
        self.statements += 1


def is_statements_own(number: int | None) -> bool:
    """Whether the server itself refused the statement.

    Any other error may be a proxy's, about a query that ran.
    """
    return number in _LOCKED | _LOST_A_RACE | _BAD_ROW | _NOT_ALLOWED | {READ_ONLY}


def may_retry(number: int | None, is_disconnection: bool, attempt: int, began: float) -> bool:
    transient = is_disconnection or number in _LOST_A_RACE or number == _INTERRUPTED
    return transient and attempt < _ATTEMPTS and monotonic() - began < _RETRY_WITHIN_S


def _error_number(error: DBAPIError) -> int | None:
    details = error.orig.args if error.orig else ()
    return details[0] if details and isinstance(details[0], int) else None


def _reason(error: DBAPIError) -> str:
    details = error.orig.args if error.orig else ()
    return " ".join(str(details[-1] if details else type(error.orig).__name__).split()) or "connection lost"
