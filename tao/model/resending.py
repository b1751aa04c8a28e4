"""What clients and nodes must agree on for a write to be safe to send again."""

from math import inf

from tao.model.errors import Unavailable

CALL_ID_BYTES = 16
MAX_REQUEST_ID_BYTES = 64

# No attempt of a call expires later than this after the first was sent.
MAX_CALL_LIFE_S = 25.0
# A leader remembers a result for longer, so every attempt that is still in time finds it.
RESULT_KEPT_S = 30.0

# The messages of two refusals that a client acts on. Both are UNAVAILABLE.
NO_LOG = "a leader keeps no log of writes"
EXPIRED = "the write's time was up before it could be committed"

# Twice the most by which NTP speeds a clock up or slows it down.
_MAX_DRIFT = 0.001


class NoLog(Unavailable):
    """The call has an id, and its leader is of the last release, which would not record it."""

    def __init__(self, message: str = NO_LOG) -> None:
        super().__init__(message)


class RemoteClock:
    """Converts times by this process's monotonic clock to another process's, and never errs on the late side.

    A reading was taken before it arrived, so the other clock is at least that far on. No wall clock is used.
    """

    __slots__ = ("_offset_s", "read_at")

    def __init__(self) -> None:
        self.read_at = -inf  # When the last reading arrived.
        self._offset_s = -inf

    def note(self, clock_ms: int, now: float) -> None:
        """A reading that was slow to arrive does not replace a better one."""
        self._offset_s = max(clock_ms / 1000 - now, self._offset_s - _MAX_DRIFT * (now - self.read_at))
        self.read_at = now

    def to_ms(self, time: float) -> int:
        """Call `note` first."""
        return int(1000 * (time + self._offset_s - _MAX_DRIFT * (time - self.read_at)))
