"""The clock of the node at the other end of one connection. A balancer may lead the next one elsewhere."""

from math import inf
from time import monotonic

from tao.model.resending import RemoteClock

# The allowance for drift takes a thousandth of a reading's age off each write's time.
MAX_READING_AGE_S = 60.0


class ConnectionClock(RemoteClock):
    """From `due_at` on, the connection asks for a new reading before it sends a write."""

    __slots__ = ("due_at",)

    def __init__(self, clock_ms: int) -> None:
        super().__init__()
        self.renew(clock_ms)

    def renew(self, clock_ms: int | None) -> None:
        if clock_ms is None:
            raise ConnectionError("it no longer tells its clock")
        now = monotonic()
        self.note(clock_ms, now)
        self.due_at = now + MAX_READING_AGE_S

    def distrust(self) -> None:
        self.due_at = -inf
