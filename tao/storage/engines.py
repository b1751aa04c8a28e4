"""SQLAlchemy engines, each set up for one purpose, with a bound on every wait."""

from enum import Enum, auto
from time import monotonic
from typing import Any

from sqlalchemy import URL, Connection, Engine, QueuePool, create_engine, event
from sqlalchemy.exc import DisconnectionError

from tao.storage.mysql_tls import secure, without_tls_options
from tao.storage.urls import is_sqlite

# The server ends a writing connection that is silent for this long. That frees the locks of a leader
# that froze, or was cut off, inside a transaction. wait_timeout does this on both MySQL and MariaDB.
WRITER_IDLE_S = 3
_LOCK_WAIT_S = WRITER_IDLE_S + 1
_RECYCLE_S = 60  # So that no connection stays long on a server that its address no longer leads to.


class Purpose(Enum):
    SNAPSHOT = auto()  # Several reads of one moment.
    GLANCE = auto()  # One SELECT, which needs no transaction, and so no round trip to end one.
    LONG_SNAPSHOT = auto()  # Reads of one moment, in proportion to a list: deep offsets, recounts, scans.
    WRITE = auto()  # Transactions that lock rows.
    STATEMENT = auto()  # Single autocommitted statements, which leave no lock behind if we freeze.
    ADMIN = auto()  # Schema changes, which take as long as they take.


_TIMEOUT_S = {
    Purpose.SNAPSHOT: 4,
    Purpose.GLANCE: 4,
    Purpose.LONG_SNAPSHOT: 30,
    Purpose.WRITE: _LOCK_WAIT_S + 1,
    Purpose.STATEMENT: 2,
    Purpose.ADMIN: 24 * 3600,
}


def make_engine(url: URL, purpose: Purpose) -> Engine:
    # The threads that use an engine bound its connections, so the pool need not.
    options = {"poolclass": QueuePool, "pool_size": 0, "pool_use_lifo": True, "hide_parameters": True}
    # A connection ends its own transaction on closing. The pool's ROLLBACK would be one more round trip.
    options["pool_reset_on_return"] = None
    # On SQLite a glance is several statements, and a transaction costs little.
    if purpose is Purpose.STATEMENT or (purpose is Purpose.GLANCE and not is_sqlite(url)):
        options |= {"isolation_level": "AUTOCOMMIT", "skip_autocommit_rollback": True}
    return (_sqlite_engine if is_sqlite(url) else _mysql_engine)(url, purpose, options)


def _sqlite_engine(url: URL, purpose: Purpose, options: dict[str, Any]) -> Engine:
    arguments = {"timeout": min(_TIMEOUT_S[purpose], 30), "check_same_thread": False, "isolation_level": None}
    engine = create_engine(url, connect_args=arguments, **options)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        if purpose is Purpose.ADMIN:
            connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    if purpose is not Purpose.STATEMENT:
        # SQLite has no row locks: a writer takes the whole file, before it reads anything.
        statement = "BEGIN IMMEDIATE" if purpose in (Purpose.WRITE, Purpose.ADMIN) else "BEGIN"

        @event.listens_for(engine, "begin")
        def begin(connection: Connection) -> None:
            connection.exec_driver_sql(statement)

    return engine


def _mysql_engine(url: URL, purpose: Purpose, options: dict[str, Any]) -> Engine:
    timeout_s = _TIMEOUT_S[purpose]
    arguments: dict[str, Any] = {
        "connect_timeout": 2,
        "read_timeout": timeout_s,
        "write_timeout": timeout_s,
        "charset": "utf8mb4",
    }
    if url.password:
        arguments["password"] = url.password.encode()  # PyMySQL would encode a str as Latin-1.
    # Writers are ordered by the fence locks. REPEATABLE READ would only add gap locks, and deadlocks.
    options.setdefault("isolation_level", "READ COMMITTED" if purpose is Purpose.WRITE else "REPEATABLE READ")
    options["pool_recycle"] = _RECYCLE_S
    engine = create_engine(without_tls_options(url), connect_args=arguments, paramstyle="format", **options)
    secure(engine, url)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        with connection.cursor() as cursor:
            cursor.execute(
                "SET SESSION " + _session_settings(purpose, "MariaDB" in connection.server_version)
            )
            if purpose is Purpose.GLANCE:  # The server's default may let it see what is not committed.
                cursor.execute("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    if purpose is Purpose.WRITE:
        _renew_idle_connections(engine)
    return engine


def _session_settings(purpose: Purpose, is_mariadb: bool) -> str:
    timeout_s = _TIMEOUT_S[purpose]
    settings: dict[str, object] = {"sql_mode": "'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'"}
    if is_mariadb:
        settings["in_predicate_conversion_threshold"] = 0  # Or a long IN list becomes a table scan.
    if purpose is Purpose.WRITE:
        settings |= dict.fromkeys(("wait_timeout", "net_read_timeout", "net_write_timeout"), WRITER_IDLE_S)
        settings["innodb_lock_wait_timeout"] = _LOCK_WAIT_S
    elif purpose is Purpose.STATEMENT:
        settings["innodb_lock_wait_timeout"] = 1
    elif purpose is not Purpose.ADMIN:
        # The server must give up when we do, or abandoned queries would pile up in it.
        settings |= (
            {"max_statement_time": timeout_s} if is_mariadb else {"max_execution_time": timeout_s * 1000}
        )
    return ", ".join(f"{name} = {value}" for name, value in settings.items())


def _renew_idle_connections(engine: Engine) -> None:
    @event.listens_for(engine, "checkin")
    def note_last_use(_connection: Any, record: Any) -> None:
        record.info["last_used"] = monotonic()

    @event.listens_for(engine, "checkout")
    def refuse_if_idle(_connection: Any, record: Any, _proxy: Any) -> None:
        if monotonic() - record.info.pop("last_used", monotonic()) > WRITER_IDLE_S - 0.5:
            raise DisconnectionError("the server is about to end this connection")
