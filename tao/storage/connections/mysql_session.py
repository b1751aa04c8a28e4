"""What tao relies on in a MySQL or MariaDB server. No I/O happens here, so any driver can use it.

No default of the server, and nothing that its `init_connect` sets, may change an answer. Before its
first use, every connection:

1. runs FIRST_STATEMENT;
2. runs READ_VARIABLES, and makes a `Server` of the rows;
3. runs each of `server.session_statements(purpose)`.

What a session cannot set, `Server.problems` names.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tao.model.limits import KIB, MIB, Limits
from tao.storage.connections.purposes import (
    AUTOCOMMITTED,
    COMMIT_LOCK_WAIT_S,
    RECYCLE_S,
    TIMEOUT_S,
    WRITER_IDLE_S,
    WRITER_LOCK_WAIT_S,
    Purpose,
)

UNKNOWN_DATABASE = 1049

_NO_LIMIT = 2**64 - 1
# The last three change nothing here. MySQL warns of a strict mode without them, and a driver may log that.
_SQL_MODE = "STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,NO_ZERO_DATE,NO_ZERO_IN_DATE,ERROR_FOR_DIVISION_BY_ZERO"
_MIN_PACKET = 4 * MIB  # Statements of many rows are cut at about a megabyte, before any escaping.
_BYTES_OF_A_KEY = 100  # In SQL, at most.
_PACKET_TOO_LARGE = 1153
_ACCESS_DENIED = 1045
_TLS_REQUIRED = 3159
_HOST_BLOCKED = 1129
_METHOD_REFUSED = 2059

# Those that could spoil READ_VARIABLES itself. Only MariaDB runs /*M! */, and only MySQL /*!80000 */.
FIRST_STATEMENT = (
    f"SET NAMES utf8mb4, SESSION sql_mode = '{_SQL_MODE}', autocommit = 1,"
    f" sql_select_limit = {_NO_LIMIT}, max_join_size = {_NO_LIMIT}, sql_big_selects = 1"
    " /*M! , max_statement_time = 0 */ /*!80000 , max_execution_time = 0 */"
)

# Each is set only on a server that has it, and none needs a privilege.
_FOR_EVERY_PURPOSE: dict[str, int | str] = {
    "completion_type": "NO_CHAIN",  # Or COMMIT would start a transaction, or close the connection.
    "transaction_read_only": 0,
    "tx_read_only": 0,
    "sql_safe_updates": 0,
    "sql_auto_is_null": 0,
    "sql_buffer_result": 0,
    "sql_quote_show_create": 1,  # Migrations parse SHOW CREATE TABLE.
    "unique_checks": 1,  # Without these two, MariaDB loads an empty table in bulk, and locks all of it.
    "foreign_key_checks": 1,
    "time_zone": "+00:00",
    "max_sort_length": 2048,  # The longest name or address.
    "default_storage_engine": "InnoDB",
    "alter_algorithm": "DEFAULT",
    "innodb_snapshot_isolation": 0,  # A locking read must wait for the latest row, and not fail.
    "idle_transaction_timeout": 0,  # wait_timeout does their work.
    "idle_readonly_transaction_timeout": 0,
    "idle_write_transaction_timeout": 0,
    "query_cache_type": "OFF",
    "use_secondary_engine": "OFF",  # Which trails InnoDB.
    # Or a long IN list becomes a table scan.
    "in_predicate_conversion_threshold": 0,
    "range_optimizer_max_mem_size": 64 * MIB,
}
_LOOKED_AT = (
    "binlog_format",
    "enforce_storage_engine",
    "init_connect",
    "innodb_default_row_format",
    "innodb_page_size",
    "log_bin",
    "max_allowed_packet",
)


def _settings(purpose: Purpose) -> dict[str, int | str]:
    timeout_s, writes = TIMEOUT_S[purpose], purpose in (Purpose.WRITE, Purpose.COMMIT)
    # Writers are ordered by the fence locks. REPEATABLE READ would only add gap locks, and deadlocks.
    isolation = "READ-COMMITTED" if writes or purpose is Purpose.TRIM else "REPEATABLE-READ"
    idle_s = WRITER_IDLE_S if writes else 2 * RECYCLE_S
    # The server must give up when we do, or abandoned statements would pile up in it.
    lock_wait_s = WRITER_LOCK_WAIT_S if writes else 1 if purpose in AUTOCOMMITTED else timeout_s
    run_s = timeout_s if purpose in (Purpose.SNAPSHOT, Purpose.SINGLE_READ, Purpose.LONG_SNAPSHOT) else 0
    return _FOR_EVERY_PURPOSE | {
        "transaction_isolation": isolation,
        "tx_isolation": isolation,
        "wait_timeout": idle_s,
        "net_read_timeout": idle_s,
        "net_write_timeout": idle_s,
        "lock_wait_timeout": lock_wait_s,
        "innodb_lock_wait_timeout": COMMIT_LOCK_WAIT_S if purpose is Purpose.COMMIT else min(lock_wait_s, 50),
        "max_statement_time": run_s,
        "max_execution_time": run_s * 1000,
        "autocommit": int(purpose in (Purpose.SINGLE_READ, *AUTOCOMMITTED)),
    }


READ_VARIABLES = f"SHOW SESSION VARIABLES WHERE Variable_name IN {(*_settings(Purpose.WRITE), *_LOOKED_AT)!r}"


class Server:
    """A server's variables, as one connection sees them."""

    def __init__(self, rows: Iterable[Sequence[Any]]) -> None:
        self._variables: dict[str, str] = {name.lower(): value or "" for name, value in rows}
        self._packet_bytes = int(self._variables["max_allowed_packet"])
        # For a longer one the server drops the connection, which would look like an outage.
        self.max_statement_bytes = self._packet_bytes - 16

    def session_statements(self, purpose: Purpose) -> list[str]:
        wanted = (
            f"{name} = {value!r}" for name, value in _settings(purpose).items() if name in self._variables
        )
        # init_connect may have left a transaction open.
        ending = ["COMMIT AND NO CHAIN NO RELEASE"] if self._variables.get("init_connect") else []
        return [*ending, f"SET SESSION {', '.join(wanted)}"]

    def too_large(self, statement_bytes: int) -> tuple[int, str]:
        """The error number and message for a statement over `max_statement_bytes`, which is not sent."""
        return _PACKET_TOO_LARGE, (
            f"a statement of {statement_bytes} bytes is over max_allowed_packet ({self._packet_bytes})"
        )

    def problems(self, limits: Limits) -> Iterator[str]:
        """Why some legal write would fail here."""
        if self._variables["log_bin"] == "ON" and self._variables.get("binlog_format") == "STATEMENT":
            yield "binlog_format is STATEMENT, which cannot log tao's writes: set it to ROW"
        if self._packet_bytes < (needed := needed_packet_bytes(limits)):
            yield (
                f"max_allowed_packet is {self._packet_bytes}, too small for the largest write:"
                f" set it to {needed} or more"
            )

    def schema_problems(self) -> Iterator[str]:
        """Why tao's tables cannot be made here. Their longest key has 1,200 bytes."""
        if (row_format := self._variables.get("innodb_default_row_format", "dynamic")).lower() != "dynamic":
            yield f"innodb_default_row_format is {row_format}, whose keys are too short: set it to DYNAMIC"
        if (page_bytes := int(self._variables.get("innodb_page_size", 16 * KIB))) < 8 * KIB:
            yield f"innodb_page_size is {page_bytes}, whose keys are too short: tao needs {8 * KIB} or more"
        if (engine := self._variables.get("enforce_storage_engine", "")).lower() not in ("", "innodb"):
            yield f"enforce_storage_engine is {engine}, and tao needs InnoDB"


def needed_packet_bytes(limits: Limits) -> int:
    largest_row = 2 * max(limits.max_object_data, limits.max_edge_data)  # In hex, or with every byte escaped.
    return max(_MIN_PACKET, largest_row + 64 * KIB, _BYTES_OF_A_KEY * limits.max_batch)


def explain_login(error_number: int, message: str, *, is_plain: bool) -> str:
    """For a login that failed. A server that wants TLS may say only that access is denied."""
    if error_number == _TLS_REQUIRED and is_plain:
        return "the server has require_secure_transport: add ssl_mode=required, or ssl_ca, to the URL"
    if error_number == _ACCESS_DENIED and is_plain:
        return f"{message}; if require_secure_transport or the account needs TLS, add ssl_mode to the URL"
    if error_number == _HOST_BLOCKED:
        return (
            "the server has blocked this host, after too many logins that broke off. Mend the URL's TLS"
            " options, or whatever else on the host does that, and run `mysqladmin flush-hosts`"
        )
    if error_number == _METHOD_REFUSED and "cleartext" in message:
        return (
            "the account's login method sends the password as it is, so it needs TLS: add ssl_ca to the URL"
        )
    if error_number == _METHOD_REFUSED:
        return f"the account's login method is not supported: {message}"
    return message
