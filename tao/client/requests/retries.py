"""Whether a call that failed is tried again, and after how long.

A call is repeated until too little of its time is left. A write that is in doubt is repeated until its
deadline, so that it has expired when its caller gets the error. `writes.resends` decides whether a write may
be repeated at all.
"""

import random
from collections import Counter
from time import monotonic

from tao.client.requests.calls import BadReply
from tao.client.requests.routing import KnownNode, ShardNodes
from tao.model.errors import Overloaded, TaoError, Unavailable
from tao.net.resolver import SlowLookup
from tao.net.tls import missing_extension

MIN_PAUSE_S = 0.01
MAX_PAUSE_S = 0.25
# An event loop's timer may fire this much early.
TIMER_SLACK_S = 0.002

_jitter = random.SystemRandom()


class Lost(Exception):
    """No reply came. `sent` is false only if the node certainly did not get the request."""

    def __init__(self, address: str, cause: Exception, *, sent: bool, answers_others: bool = False) -> None:
        self.cause = cause
        self.sent = sent
        self.answers_others = answers_others
        self.timed_out = isinstance(cause, TimeoutError)
        reason = "timed out" if self.timed_out else getattr(cause, "strerror", None) or str(cause)
        reason = missing_extension(cause) or reason or "it closed the connection"
        super().__init__(f"{'no reply from' if sent else 'cannot connect to'} {address}: {reason}")


class ClientClosed(RuntimeError):
    def __init__(self, message: str = "the client is closed") -> None:  # Unpickling passes the message.
        super().__init__(message)


class NodeTooOld(Unavailable):
    """The write was not sent, because the node would ignore its call id or its request id."""


class Retries:
    """The failed attempts of one call."""

    def __init__(self, is_write: bool, timeout_s: float) -> None:
        self.is_in_doubt = False
        self._tried: Counter[KnownNode] = Counter()
        self._too_old: dict[KnownNode, NodeTooOld] = {}
        self._being_looked_up: set[KnownNode] = set()
        self._is_write = is_write
        self._margin_s = timeout_s / 10
        self._pause_s = MIN_PAUSE_S
        self._first_to_refuse: KnownNode | None = None

    def pick(self, route: ShardNodes, now: float) -> KnownNode:
        if self._too_old:  # A node that failed lately is a better hope than one that is too old.
            return min(route.nodes, key=lambda node: (self._tried[node], node.avoid_until > now))
        return route.pick(now, self._tried)

    def pause_after(
        self, error: Exception, node: KnownNode, route: ShardNodes, attempt_began: float, deadline: float
    ) -> float:
        """How long to wait before the next attempt. Raises the call's error if there is to be none."""
        now = monotonic()
        failure = error if isinstance(error, TaoError) else Unavailable(str(error))
        if isinstance(error, BadReply):
            raise failure from None
        self._count(error, node)
        pause_s = 0.0
        if not isinstance(error, Lost | NodeTooOld) or self.pick(route, now) in self._tried:
            pause_s = self._pause_s * _jitter.uniform(0.5, 1)
            self._pause_s = min(self._pause_s * 2, MAX_PAUSE_S)

        if self.is_in_doubt:
            if now >= deadline:
                raise failure from None
            return pause_s if now + pause_s + MIN_PAUSE_S < deadline else deadline - now + TIMER_SLACK_S
        needed_s = pause_s + self._margin_s
        if self._is_write and isinstance(error, TaoError):
            # Running out of time during another slow refusal would turn a sure "no" into OutcomeUnknown.
            needed_s += now - attempt_began
        if now + needed_s >= deadline or all(map(self._is_hopeless, route.nodes)):
            # Reporting an old node helps more than reporting an unreachable one, since it says what to fix.
            raise (
                next(iter(self._too_old.values()), failure) if isinstance(error, Lost) else failure
            ) from None
        return pause_s

    def _count(self, error: Exception, node: KnownNode) -> None:
        if isinstance(error, NodeTooOld):
            self._too_old[node] = error
        if isinstance(error, Lost) and isinstance(error.cause, SlowLookup):
            self._being_looked_up.add(node)
        else:
            self._being_looked_up.discard(node)
        if isinstance(error, Unavailable):
            self._first_to_refuse = self._first_to_refuse or node
        if not isinstance(error, Overloaded):  # Another node would only pass the load on to the same leader.
            self._tried[node] += 1

    def _is_hopeless(self, node: KnownNode) -> bool:
        """An address that has never answered is most likely wrong, which waiting will not put right."""
        was_dialled = node in self._tried and node not in self._being_looked_up
        return node in self._too_old or (was_dialled and not node.reached)

    def succeeded_at(self, node: KnownNode) -> None:
        # UNAVAILABLE alone is no reason to leave a warm cache: with the database away, every node says it.
        if self._first_to_refuse and self._first_to_refuse is not node:
            self._first_to_refuse.avoid(monotonic())
