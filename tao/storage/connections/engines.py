"""SQLAlchemy engines, each set up for one purpose, with a bound on every wait."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from time import monotonic
from typing import Any

from pymysql import MySQLError, OperationalError
from pymysql.cursors import Cursor
from sqlalchemy import URL, Connection, Engine, QueuePool, create_engine, event
from sqlalchemy.exc import DisconnectionError

from tao.storage.connections.abandoned import naming_statement, new_session_name
from tao.storage.connections.mysql_session import FIRST_STATEMENT, READ_VARIABLES, Server
from tao.storage.connections.mysql_tls import secure, without_tls_options
from tao.storage.connections.purposes import (
    AUTOCOMMITTED,
    CONNECT_TIMEOUT_S,
    RECYCLE_S,
    TIMEOUT_S,
    WRITER_REUSE_S,
    Purpose,
)
from tao.storage.connections.urls import is_sqlite

__all__ = ["Engines", "Purpose", "make_engine"]

# A single statement waits this long for the statement before it, and then takes a second connection.
_TURN_WAIT_S = 0.05


class Engines:
    """One database's blocking connections, with an engine for each purpose. Any thread may use it."""

    def __init__(self, make: Callable[[Purpose], Engine]) -> None:
        self._make = make
        self._engines: dict[Purpose, Engine] = {}
        self._used_at: dict[Purpose, float] = {}
        self._statement_ended: threading.Event | None = None  # Set when the running statement ends.
        self._lock = threading.Lock()

    @contextmanager
    def connect(self, purpose: Purpose) -> Iterator[Connection]:
        with self._take_turn() if purpose is Purpose.STATEMENT else nullcontext():
            with self._lock:
                if purpose not in self._engines:
                    self._engines[purpose] = self._make(purpose)
                engine, self._used_at[purpose] = self._engines[purpose], monotonic()
            with engine.connect() as connection:
                yield connection

    def discard(self) -> None:
        """Has the engines made again. Work under way ends on the old ones."""
        with self._lock:
            old, self._engines = self._engines, {}
        for engine in old.values():
            engine.dispose()

    def close(self, only: Purpose | None = None, unused_for_s: float = 0) -> None:
        """Closes connections. Later work opens new ones."""
        with self._lock:
            for purpose, engine in self._engines.items():
                if only in (None, purpose) and monotonic() - self._used_at[purpose] >= unused_for_s:
                    engine.dispose()

    @contextmanager
    def _take_turn(self) -> Iterator[None]:
        """A node's polls, heartbeats and probes are short, so one connection does for all of them."""
        give_up_at = monotonic() + _TURN_WAIT_S
        while (earlier := self._statement_ended) and earlier.wait(max(0, give_up_at - monotonic())):
            pass
        # Two threads may get here together, which costs only a second connection.
        self._statement_ended = ended = threading.Event()
        try:
            yield
        finally:
            if self._statement_ended is ended:
                self._statement_ended = None
            ended.set()


def make_engine(url: URL, purpose: Purpose, on_abandoned: Callable[[str], None] | None = None) -> Engine:
    """`on_abandoned` is given the name of each session that may have been left with a statement running."""
    # The threads that use an engine bound its connections, so the pool need not.
    options = {"poolclass": QueuePool, "pool_size": 0, "pool_use_lifo": True, "hide_parameters": True}
    if purpose is Purpose.STATEMENT:  # Any connection beyond the first is closed after its use.
        options |= {"pool_size": 1, "max_overflow": -1}
    # A connection ends its own transaction on closing. The pool's ROLLBACK would be one more round trip.
    options["pool_reset_on_return"] = None
    # On SQLite a single read is several statements, and a transaction costs little.
    if purpose in AUTOCOMMITTED or (purpose is Purpose.SINGLE_READ and not is_sqlite(url)):
        options |= {"isolation_level": "AUTOCOMMIT", "skip_autocommit_rollback": True}
    if is_sqlite(url):
        return _sqlite_engine(url, purpose, options)
    engine = _mysql_engine(url, purpose, options)
    if on_abandoned is not None:
        _name_sessions(engine, on_abandoned)
    return engine


def _sqlite_engine(url: URL, purpose: Purpose, options: dict[str, Any]) -> Engine:
    arguments = {"timeout": min(TIMEOUT_S[purpose], 30), "check_same_thread": False, "isolation_level": None}
    engine = create_engine(url, connect_args=arguments, **options)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        if purpose is Purpose.ADMIN:
            connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    if purpose not in AUTOCOMMITTED:
        # SQLite has no row locks: a writer takes the whole file, before it reads anything.
        statement = "BEGIN IMMEDIATE" if purpose in (Purpose.WRITE, Purpose.ADMIN) else "BEGIN"

        @event.listens_for(engine, "begin")
        def begin(connection: Connection) -> None:
            connection.exec_driver_sql(statement)

    return engine


def _mysql_engine(url: URL, purpose: Purpose, options: dict[str, Any]) -> Engine:
    arguments: dict[str, Any] = {
        "connect_timeout": CONNECT_TIMEOUT_S,
        "read_timeout": TIMEOUT_S[purpose],
        "write_timeout": TIMEOUT_S[purpose],
        "charset": "utf8mb4",
        "autocommit": None,  # The driver goes by the handshake, in which MySQL always says that it is on.
        "cursorclass": _BoundedCursor,
    }
    if url.password:
        arguments["password"] = url.password.encode()  # PyMySQL would encode a str as Latin-1.
    # The lease's connection is never recycled, because its end is a sign that the leader has died.
    options["pool_recycle"] = -1 if purpose is Purpose.LEASE else RECYCLE_S
    engine = create_engine(without_tls_options(url), connect_args=arguments, paramstyle="format", **options)
    secure(engine, url)

    # Ahead of SQLAlchemy's own set-up, which quotes names to suit the sql_mode that it first sees.
    @event.listens_for(engine, "connect", insert=True)
    def configure(connection: Any, _record: Any) -> None:
        with connection.cursor(Cursor) as cursor:
            cursor.execute(FIRST_STATEMENT)
            cursor.execute(READ_VARIABLES)
            connection.tao_server = server = Server(cursor.fetchall())
            for statement in server.session_statements(purpose):
                cursor.execute(statement)

    if purpose is Purpose.WRITE:
        _renew_idle_connections(engine)
    return engine


class _BoundedCursor(Cursor):
    """Refuses a statement that the server would drop the connection for."""

    def execute(self, query: Any, args: Any = None) -> int:
        statement = self.mogrify(query, args)
        # The driver's own statements come before the set-up.
        server: Server | None = getattr(self.connection, "tao_server", None)
        size = len(statement if statement.isascii() else _encoded(statement))
        if server is not None and size > server.max_statement_bytes:
            raise OperationalError(*server.too_large(size))
        return super().execute(statement)


def _encoded(statement: str | bytes) -> bytes:
    return statement.encode(errors="surrogateescape") if isinstance(statement, str) else statement


def _name_sessions(engine: Engine, on_abandoned: Callable[[str], None]) -> None:
    @event.listens_for(engine, "connect")
    def name(connection: Any, _record: Any) -> None:
        connection.tao_name = new_session_name()
        with connection.cursor(Cursor) as cursor:
            try:
                cursor.execute(naming_statement(connection.tao_name))
            except MySQLError:
                if not connection.open:
                    raise

    @event.listens_for(engine, "invalidate")
    def report(connection: Any, _record: Any, error: BaseException | None) -> None:
        if isinstance(error, MySQLError) and hasattr(connection, "tao_name"):
            on_abandoned(connection.tao_name)


def _renew_idle_connections(engine: Engine) -> None:
    @event.listens_for(engine, "checkin")
    def note_last_use(_connection: Any, record: Any) -> None:
        record.info["last_used"] = monotonic()

    @event.listens_for(engine, "checkout")
    def refuse_if_idle(_connection: Any, record: Any, _proxy: Any) -> None:
        if monotonic() - record.info.pop("last_used", monotonic()) > WRITER_REUSE_S:
            raise DisconnectionError("the server is about to end this connection")
