"""Takes a request to an answer: chooses a node, and tries again where that is safe.

A read is repeated until its time is up. A write is repeated only if it certainly was not applied: it was
never sent, or was refused. One that may have been sent is OutcomeUnknown, and is never sent again.
"""

import random
from collections import Counter
from itertools import count
from time import monotonic
from typing import TypeVar

from tao.client.calls import GET_CLUSTER_MAP, BadReply
from tao.client.own_writes import OwnWrites
from tao.client.requests import Request
from tao.client.routing import Node, Route, Router
from tao.client.steps import Lost, Steps
from tao.errors import OutcomeUnknown, Overloaded, TaoError, Unavailable
from tao.wire.messages import ClusterMapRequest

R = TypeVar("R")

MIN_PAUSE_S = 0.01
MAX_PAUSE_S = 0.25

_SEQUENCE_MASK = 2**31 - 1
_jitter = random.SystemRandom()


class Session:
    def __init__(self, router: Router, timeout_s: float, spread_reads: bool) -> None:
        self.router = router
        self.own_writes = OwnWrites()
        self.timeout_s = timeout_s
        # The wait for what a healthy node does at once: accept a connection, or hand over the map.
        self.prompt_s = min(1.0, timeout_s / 4)
        self._spread_reads = spread_reads
        self._sequence_ids = count(1)

    def perform(self, request: Request[R], only: Route | None = None) -> Steps[R]:
        router, own = self.router, self.own_writes
        started = now = monotonic()
        retries: _Retries | None = None
        while True:
            if now >= router.refresh_at and only is None:
                yield from self._refresh(now, self.timeout_s - (now - started))
                now = monotonic()
            route = only or (router.by_slot[request.slots[0]] if request.slots else router.anywhere)
            node = route.any_peer() if self._spread_reads and request.spreads else route.nodes[0]
            if retries or node.avoid_until > now:
                node = route.pick(now, retries.tried if retries else {})
            try:
                if node.silent:
                    yield from self._probe(node, now, self.timeout_s - (now - started))
                    now = monotonic()
                wait_s = self.timeout_s - (now - started)
                if wait_s <= 0:
                    raise Unavailable(f"no time was left to ask {node.address}")
                if not request.is_write and len(route.nodes) > 1:
                    wait_s = min(wait_s, self.timeout_s / 2)  # Leaves time for another, if this is frozen.
                message = request.encode(node, own, next(self._sequence_ids) & _SEQUENCE_MASK)
                reply = yield node.address, message, wait_s, request.is_write
                if node.failures or not node.reached:
                    node.answered()
                result = request.decode(node, own, reply)
            except (Lost, BadReply, Unavailable, Overloaded) as error:
                if isinstance(error, Lost):
                    self._blame(node, error)
                retries = retries or _Retries(request.is_write, started, self.timeout_s)
                pause_s = retries.pause_after(error, node, route, now)
            else:
                if retries:
                    retries.succeeded_at(node)
                return result
            if pause_s:
                yield pause_s
            now = monotonic()

    def _blame(self, node: Node, lost: Lost) -> None:
        node.avoid(monotonic())
        node.silent = lost.timed_out
        self.router.refresh_soon()

    def _ask_for_map(self, node: Node, left_s: float) -> Steps[bytes]:
        message = GET_CLUSTER_MAP.encode(next(self._sequence_ids) & _SEQUENCE_MASK, (ClusterMapRequest(),))
        reply = yield node.address, message, min(self.prompt_s, left_s), False
        node.answered()
        return reply

    def _refresh(self, now: float, left_s: float) -> Steps[None]:
        """Never fails the call that happens to do it: the old map still leads to a node."""
        node = self.router.begin_refresh(now)
        try:
            self.router.learn(GET_CLUSTER_MAP.decode((yield from self._ask_for_map(node, left_s))), node)
        except Lost as lost:
            self._blame(node, lost)
        except (BadReply, TaoError):
            self.router.refresh_soon()

    def _probe(self, node: Node, now: float, left_s: float) -> Steps[None]:
        """A frozen process still accepts connections, and a write sent to it would be OutcomeUnknown."""
        node.avoid(now)  # So that one call finds out, while the others stay away.
        try:
            yield from self._ask_for_map(node, left_s)
        except Lost as lost:
            lost.sent = False
            raise


class _Retries:
    """The failed attempts of one call."""

    def __init__(self, is_write: bool, started: float, timeout_s: float) -> None:
        self.tried: Counter[Node] = Counter()
        self._is_write = is_write
        self._deadline = started + timeout_s
        self._margin_s = timeout_s / 10
        self._pause_s = MIN_PAUSE_S
        self._first_to_refuse: Node | None = None

    def pause_after(self, error: Exception, node: Node, route: Route, attempt_began: float) -> float:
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

    def succeeded_at(self, node: Node) -> None:
        # UNAVAILABLE alone is no reason to leave a warm cache: with the database away, every node says it.
        if self._first_to_refuse and self._first_to_refuse is not node:
            self._first_to_refuse.avoid(monotonic())
