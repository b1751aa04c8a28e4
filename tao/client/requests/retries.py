"""Whether a call that failed is tried again, and after how long.

A read is repeated until its time is up. A write is repeated only if it certainly was not applied: it was
never sent, or was refused. One that may have been sent is OutcomeUnknown, and is never sent again.
"""

import random
from collections import Counter
from time import monotonic

from tao.client.requests.calls import BadReply
from tao.client.requests.routing import KnownNode, ShardNodes
from tao.model.errors import OutcomeUnknown, Overloaded, TaoError, Unavailable

MIN_PAUSE_S = 0.01
MAX_PAUSE_S = 0.25

_jitter = random.SystemRandom()


class Lost(Exception):
    """No reply came. `sent` is false only if the node certainly did not get the request."""

    def __init__(self, address: str, cause: Exception, *, sent: bool, answers_others: bool = False) -> None:
        self.cause = cause
        self.sent = sent
        self.answers_others = answers_others
        self.timed_out = isinstance(cause, TimeoutError)
        reason = "timed out" if self.timed_out else getattr(cause, "strerror", None) or str(cause)
        reason = reason or "it closed the connection"
        super().__init__(f"{'no reply from' if sent else 'cannot connect to'} {address}: {reason}")


class Retries:
    """The failed attempts of one call."""

    def __init__(self, is_write: bool, started: float, timeout_s: float) -> None:
        self.tried: Counter[KnownNode] = Counter()
        self._is_write = is_write
        self._deadline = started + timeout_s
        self._margin_s = timeout_s / 10
        self._pause_s = MIN_PAUSE_S
        self._first_to_refuse: KnownNode | None = None

    def pause_after(
        self, error: Exception, node: KnownNode, route: ShardNodes, attempt_began: float
    ) -> float:
        """How long to wait before the next attempt. Raises the call's error if there is to be none."""
        now = monotonic()
        if self._is_write and (isinstance(error, BadReply) or (isinstance(error, Lost) and error.sent)):
            raise OutcomeUnknown(str(error)) from None
        failure = error if isinstance(error, TaoError) else Unavailable(str(error))
        if isinstance(error, BadReply):
            raise failure from None
        if isinstance(error, Unavailable):
            self._first_to_refuse = self._first_to_refuse or node
        if not isinstance(error, Overloaded):  # Another node would only pass the load on to the same leader.
            self.tried[node] += 1
        if all(other in self.tried and not other.reached for other in route.nodes):
            raise failure from None  # Most likely a wrong address, which waiting will not put right.

        pause_s = 0.0
        if not isinstance(error, Lost) or route.pick(now, self.tried) in self.tried:
            pause_s = self._pause_s * _jitter.uniform(0.5, 1)
            self._pause_s = min(self._pause_s * 2, MAX_PAUSE_S)
        needed_s = pause_s + self._margin_s
        if self._is_write and isinstance(error, TaoError):
            # Running out of time during another slow refusal would turn a sure "no" into OutcomeUnknown.
            needed_s += now - attempt_began
        if now + needed_s >= self._deadline:
            raise failure from None
        return pause_s

    def succeeded_at(self, node: KnownNode) -> None:
        # UNAVAILABLE alone is no reason to leave a warm cache: with the database away, every node says it.
        if self._first_to_refuse and self._first_to_refuse is not node:
            self._first_to_refuse.avoid(monotonic())
