"""Following one shard's change stream, whoever leads it.

One pull is always open. The leader answers it the moment there is an event, so changes are in effect
pushed, and a follower that is slow only asks less often.
"""

import logging
from collections.abc import Callable
from math import inf
from time import monotonic

from tao.cache.store import ALL_SLOTS
from tao.concurrency.background import FailureLog, Pacer, Signal
from tao.messages.peer import Event, PullReply, StreamPosition
from tao.model.errors import TaoError
from tao.routing.router import Router
from tao.routing.upstream import Upstream
from tao.wire.codec.protocols import BINARY

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.5
_SILENCE_S = 1.5


class Subscription:
    def __init__(self, router: Router, apply: Callable[[Event], None]) -> None:
        self.gaps = 0
        self.events = 0
        self.failures = FailureLog(log, f"following the leader of shard {router.shard}")
        self._router = router
        self._apply = apply
        self._position: StreamPosition | None = None
        self._confirmed_at = -inf
        self._began_waiting = monotonic()
        self._advanced = Signal()
        self._last_asked: Upstream | None = None

    @property
    def current(self) -> bool:
        """Whether there is reason to think that no change has been missed."""
        if (local := self._router.local) is not None:
            return local.authoritative and local.ready
        if self._shard_removed:
            return True  # It has no slots, and only forwards.
        return self.failures.reason is None and monotonic() - self._confirmed_at < _SILENCE_S

    @property
    def lag_s(self) -> float:
        """How long it is since a leader said that this node had seen every change."""
        if (local := self._router.local) is not None:
            return local.lag_s
        return 0 if self._shard_removed else monotonic() - max(self._confirmed_at, self._began_waiting)

    @property
    def _shard_removed(self) -> bool:
        return self._router.shard not in self._router.watcher.view.leases

    async def reach(self, position: StreamPosition, timeout_s: float) -> bool:
        """Waits until the stream has been applied up to this position. False if the time runs out."""
        if (local := self._router.local) is not None:
            return local.stream_id == position.stream_id

        def settled() -> bool:
            mine = self._position
            return mine is None or mine.stream_id != position.stream_id or mine.number >= position.number

        if not await self._advanced.until(settled, timeout_s):
            return False
        return self._position is not None and self._position.stream_id == position.stream_id

    async def run(self) -> None:
        failures = 0
        while True:
            if self._router.local is not None or self._shard_removed:
                self._began_waiting = monotonic()
                self._position, self._confirmed_at = None, -inf
                self.failures.recovered()
                await self._router.changed.wait(_HEARTBEAT_S)
                continue
            try:
                await self._pull()
                failures = 0
            except TaoError as error:
                if self._position is not None:  # At start-up it is usual to find no leader yet.
                    self.failures.failed(error)
                await self._router.pause(failures, inf)
                failures += 1

    async def _pull(self) -> None:
        leader = self._router.upstream(self._router.shard)
        if self._last_asked not in (None, leader):
            self._position = None  # Fills came from that one meanwhile, and its stream was never followed.
        self._last_asked = leader
        # After trouble, ask for an answer at once: the node is degraded until it has one.
        wait_s = _HEARTBEAT_S if self.failures.reason is None else 0
        reply = await leader.pull(self._position, monotonic() + wait_s)
        if self._router.is_current(self._router.shard, leader):
            await self._take(leader, reply)

    async def _take(self, leader: Upstream, reply: PullReply) -> None:
        if reply.gap:
            self.gaps += 1
            self._apply(Event(doubted_slots=list(ALL_SLOTS)))
        pacer, first = Pacer(), reply.position.number - len(reply.events)
        for number, encoded in enumerate(reply.events, first):
            if number > first and pacer.is_due():
                self._position = StreamPosition(reply.position.stream_id, number)
                await pacer.rest()
                if not self._router.is_current(self._router.shard, leader):
                    return
            self._position = None  # Should an event fail to apply, the next pull is a gap.
            self._apply(BINARY.decode(Event, encoded))
            self.events += 1
        self._position = reply.position
        self._began_waiting = max(self._began_waiting, self._confirmed_at)
        self._confirmed_at = monotonic() if reply.authoritative else -inf
        self.failures.recovered()
        self._advanced.notify()
