"""Waiting out a failover or an overload, for a bounded time."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from tao.messages.public import ErrorCode
from tao.model.errors import TaoError

T = TypeVar("T")

TRANSIENT = frozenset({ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED, ErrorCode.OUTCOME_UNKNOWN})

_FIRST_PAUSE_S = 0.02
_LONGEST_PAUSE_S = 1.0


class RetryBudget:
    """Exponential backoff, until `limit_s` has passed without progress or `stop` is set."""

    def __init__(self, limit_s: float, stop: threading.Event | None = None) -> None:
        self._limit_s = limit_s
        self._stop = stop or threading.Event()
        self._deadline: float | None = None
        self._pause_s = _FIRST_PAUSE_S

    def run(self, call: Callable[[], T]) -> T:
        """For a call that is safe to repeat."""
        while True:
            try:
                result = call()
            except TaoError as error:
                if error.code not in TRANSIENT or not self.pause():
                    raise
            else:
                self.progressed()
                return result

    def progressed(self) -> None:
        self._deadline, self._pause_s = None, _FIRST_PAUSE_S

    def pause(self) -> bool:
        """False if it is time to give up."""
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._limit_s
        if now >= self._deadline or self._stop.wait(min(self._pause_s, self._deadline - now)):
            return False
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        return True
