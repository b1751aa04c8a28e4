"""Limits on the number of clients' connections, and on the bytes that they leave half sent or unread.

A connection beyond `max_connections` waits, and its calls are OVERLOADED. That gives a client a reason, and
lets other nodes, which are not counted, connect to a full node.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from time import monotonic
from typing import NamedTuple, Protocol

from tao.model.limits import ConnectionLimits

DROP_REASONS = ("full", "buffers", "half_sent", "unread", "no_token")


class Stall(NamedTuple):
    reason: str
    progress: Hashable = None  # A connection is stuck for as long as this stays the same.


class LimitedConnection(Protocol):
    def abort(self) -> None: ...

    def review_access(self) -> None: ...

    def has_caller_gone(self) -> bool: ...

    def stall(self) -> Stall | None:
        """What the node is waiting for the other end to do."""


class ConnectionLimiter:
    def __init__(self, limits: ConnectionLimits) -> None:
        self.limits = limits
        self.buffered = 0
        self.dropped = Counter(dict.fromkeys(DROP_REASONS, 0))
        self._admitted: set[LimitedConnection] = set()
        self._waiting: dict[LimitedConnection, None] = {}
        self._holdings: dict[LimitedConnection, tuple[int, float]] = {}  # Bytes, and since when.
        self._stalls: dict[LimitedConnection, tuple[Stall, float]] = {}

    def admit(self, connection: LimitedConnection) -> bool:
        """False if the node is full, and the connection must wait."""
        if len(self._admitted) < self.limits.max_connections:
            self._waiting.pop(connection, None)
            self._admitted.add(connection)
            return True
        self._waiting[connection] = None
        if len(self._waiting) > self.limits.max_waiting:
            self._drop(next(iter(self._waiting)), "full")
        return False

    def leave(self, connection: LimitedConnection) -> None:
        self._admitted.discard(connection)
        self._waiting.pop(connection, None)
        self._stalls.pop(connection, None)
        self.hold(connection, 0)

    def hold(self, connection: LimitedConnection, size: int) -> None:
        """Records the bytes that a connection holds.

        Over the limit, it drops those that have held the most for the longest.
        """
        now = monotonic()
        before, since = self._holdings.pop(connection, (0, now))
        self.buffered += size - before
        if size:
            self._holdings[connection] = (size, since)
        while size > before and self.buffered > self.limits.max_buffered:
            worst = max(self._holdings.items(), key=lambda item: item[1][0] * (now - item[1][1]))[0]
            self._drop(worst, "buffers")

    def sweep(self, connections: Iterable[LimitedConnection], now: float) -> None:
        """Drops connections that are stalled. A periodic sweep is cheaper than a timer for each request."""
        before, self._stalls = self._stalls, {}
        for connection in list(connections):
            if (stall := Stall("full") if connection in self._waiting else connection.stall()) is None:
                continue
            earlier, since = before.get(connection, (stall, now))
            if earlier == stall and now - since >= self.limits.stall_timeout_s:
                self._drop(connection, stall.reason)
            else:
                self._stalls[connection] = (stall, since if earlier == stall else now)

    def _drop(self, connection: LimitedConnection, reason: str) -> None:
        self.dropped[reason] += 1
        self.leave(connection)
        connection.abort()
