"""What a database connection is for, and how long each kind may wait."""

from enum import Enum, auto


class Purpose(Enum):
    SNAPSHOT = auto()  # Several reads of one moment.
    GLANCE = auto()  # One SELECT, which needs no transaction, and so no round trip to end one.
    LONG_SNAPSHOT = auto()  # Reads of one moment, in proportion to a list: deep offsets, recounts, scans.
    WRITE = auto()  # Transactions that lock rows.
    STATEMENT = auto()  # Single autocommitted statements, which leave no lock behind if we freeze.
    ADMIN = auto()  # Schema changes, which take as long as they take.


# The server ends a writing connection that is silent for this long. That frees the locks of a leader
# that froze, or was cut off, inside a transaction. wait_timeout does this on both MySQL and MariaDB.
WRITER_IDLE_S = 3
WRITER_LOCK_WAIT_S = WRITER_IDLE_S + 1
CONNECT_TIMEOUT_S = 2
RECYCLE_S = 60  # So that no connection stays long on a server that its address no longer leads to.

# For the answer to one statement.
TIMEOUT_S = {
    Purpose.SNAPSHOT: 4,
    Purpose.GLANCE: 4,
    Purpose.LONG_SNAPSHOT: 30,
    Purpose.WRITE: WRITER_LOCK_WAIT_S + 1,
    Purpose.STATEMENT: 2,
    Purpose.ADMIN: 24 * 3600,
}
