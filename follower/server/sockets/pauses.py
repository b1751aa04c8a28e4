"""Noticing that this process was stopped, or starved of time.

A stock client's write has no expiry, so its time runs from its arrival. After a pause, the node cannot tell
how long the bytes in its sockets have waited, and must assume that they came just as the pause began.
"""

from collections.abc import Callable
from time import monotonic

LOOK_EVERY_S = 0.1
PAUSE_S = 0.3


class PauseWatch:
    def __init__(self) -> None:
        self.on_pause: Callable[[float], None] = lambda _began: None
        self._awake_at, self._pause_s = monotonic(), PAUSE_S

    def look(self, now: float) -> None:
        """Call this every LOOK_EVERY_S, and before a call is given its arrival time."""
        last, self._awake_at = self._awake_at, now
        if now - last > self._pause_s:
            self.on_pause(last)
