"""Rate limits, as token buckets."""

from collections.abc import Callable
from time import monotonic


class Bucket:
    """Holds one second of operations. A larger batch may run, and leaves the bucket below zero."""

    def __init__(self, owner: str, rate_per_s: int, clock: Callable[[], float] = monotonic) -> None:
        self.owner = owner
        self.rate_per_s = rate_per_s
        self.left = float(rate_per_s)
        self._clock = clock
        self._filled_at = clock()

    def has_room(self) -> bool:
        now = self._clock()
        left = self.left + (now - self._filled_at) * self.rate_per_s
        self.left, self._filled_at = left if left < self.rate_per_s else self.rate_per_s, now
        return left >= 1
