"""What a database connection is for, and how long each kind may wait."""

from enum import Enum, auto


class Purpose(Enum):
    SNAPSHOT = auto()  # Several reads of one moment.
    SINGLE_READ = auto()  # One SELECT, which needs no transaction, and so no round trip to end one.
    LONG_SNAPSHOT = auto()  # Reads of one moment, in proportion to a list: deep offsets, recounts, scans.
    WRITE = auto()  # Transactions that lock rows.
    COMMIT = auto()  # Transactions that callers wait for. They wait for no lock longer than they must.
    STATEMENT = auto()  # Single autocommitted statements, which leave no lock behind if we freeze.
    LEASE = auto()  # The same, for a leader's lease. Its one connection stands for the leader being alive.
    TRIM = auto()  # Single statements that delete old rows. They lock no gap, so they hold up no insert.
    ADMIN = auto()  # Schema changes, which take as long as they take.


# The server ends a writing connection that is silent for this long. That frees the locks of a leader
# that froze, or was cut off, inside a transaction. wait_timeout does this on both MySQL and MariaDB.
WRITER_IDLE_S = 3
WRITER_LOCK_WAIT_S = WRITER_IDLE_S + 1
WRITER_REUSE_S = WRITER_IDLE_S - 0.5  # After this long, the server is about to end it.
COMMIT_LOCK_WAIT_S = 1  # The least that MySQL allows.
CONNECT_TIMEOUT_S = 2
RECYCLE_S = 60  # So that no connection stays long on a server that its address no longer leads to.

AUTOCOMMITTED = (Purpose.STATEMENT, Purpose.LEASE, Purpose.TRIM)

# For the answer to one statement.
TIMEOUT_S = {
    Purpose.SNAPSHOT: 4,
    Purpose.SINGLE_READ: 4,
    Purpose.LONG_SNAPSHOT: 30,
    Purpose.WRITE: WRITER_LOCK_WAIT_S + 1,
    Purpose.COMMIT: WRITER_LOCK_WAIT_S + 1,
    Purpose.STATEMENT: 2,
    Purpose.LEASE: 2,
    Purpose.TRIM: 4,
    Purpose.ADMIN: 24 * 3600,
}
