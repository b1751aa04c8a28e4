"""Following one shard's change stream, whoever leads it.

One pull is always open. The leader answers it the moment there is an event, so changes are in effect pushed,
and a follower that is slow only asks less often. The answer to a write also carries the events up to that
write. An event can therefore arrive twice, so each is applied only if it is the next by number.
"""

import logging
import secrets
from collections.abc import Callable
from math import inf
from time import monotonic

from msgspec.structs import replace

from tao.cache.store import ALL_SLOTS
from tao.concurrency.background import FailureLog, Pacer, Signal
from tao.messages.peer import Event, PullReply, StreamPosition
from tao.model.errors import TaoError
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router
from tao.routing.upstream import PULL_REPLY_BYTES, Upstream
from tao.wire.codec.protocols import BINARY

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.5
_SILENCE_S = 1.5


class Subscription:
    def __init__(self, router: Router, apply: Callable[[Event], None]) -> None:
        self.id = secrets.randbits(63)
        self.gaps = 0
        self.events = 0
        self.full_replies = 0  # Replies so large that more events were probably waiting.
        self.failures = FailureLog(log, f"following the leader of shard {router.shard}")
        self._router = router
        self._apply = apply
        self.position: StreamPosition | None = None
        self._confirmed_at = self._complete_until = -inf
        self._began_waiting = monotonic()
        self._last_delay_s = 0.0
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
        """How long the leader's latest changes took to be applied here.

        Once a heartbeat is overdue, it is the time since then, because any change may have been missed.
        """
        if (local := self._router.local) is not None:
            return local.lag_s
        if self._shard_removed:
            return 0
        silent_s = monotonic() - max(self._confirmed_at, self._began_waiting)
        return max(self._last_delay_s, silent_s - _HEARTBEAT_S)

    def complete_until(self) -> float:
        """This node has applied its shard's part of every transaction that was decided before this time."""
        local = self._router.local
        return self._complete_until if local is None else max(self._complete_until, local.complete_until)

    @property
    def _shard_removed(self) -> bool:
        return self._router.shard not in self._router.watcher.view.leases

    def has_reached(self, position: StreamPosition) -> bool:
        """Whether the stream has been applied up to this position."""
        local = self._router.local
        mine = self.position if local is None else local.position
        return mine is not None and mine.stream_id == position.stream_id and mine.number >= position.number

    def is_behind(self, position: StreamPosition) -> bool:
        """Whether this node follows the position's stream, and has yet to reach the position."""
        mine = self.position if self._router.local is None else None
        return mine is not None and mine.stream_id == position.stream_id and mine.number < position.number

    async def reach(self, position: StreamPosition, timeout_s: float) -> bool:
        """Waits until the stream has been applied up to this position. False if the time runs out."""
        await self._advanced.until(lambda: not self.is_behind(position), timeout_s)
        return self.has_reached(position)

    def take_carried(self, leader: Upstream, events: list[bytes], position: StreamPosition) -> None:
        """Applies the events that came with the answer to writes. They end at this position."""
        if leader is self._last_asked and self._router.is_current(self._router.shard, leader):
            try:
                for number, encoded in enumerate(events, position.number - len(events)):
                    self._apply_if_next(position.stream_id, number, encoded)
            except Exception:  # The writers must be answered all the same.
                log.exception("an event could not be applied")
            self._advanced.notify()

    async def run(self) -> None:
        failures = 0
        while True:
            if self._router.local is not None or self._shard_removed:
                self._began_waiting = monotonic()
                self.position, self._confirmed_at, self._last_delay_s = None, -inf, 0.0
                self.failures.recovered()
                await self._router.changed.wait(_HEARTBEAT_S)
                continue
            try:
                await self._pull()
                failures = 0
            except TaoError as error:
                if self.position is not None:  # At start-up it is usual to find no leader yet.
                    self.failures.failed(error)
                await self._router.pause(failures, inf)
                failures += 1

    async def _pull(self) -> None:
        leader = self._router.upstream(self._router.shard)
        if self._last_asked not in (None, leader):
            # Fills may have come from the leader that was asked last, whose stream this node did not follow.
            # So the next pull must be a gap.
            self.position = None
        self._last_asked = leader
        if isinstance(leader, RemoteLeader):
            leader.subscriber = self
        # After trouble, ask for an answer at once: the node is degraded until it has one.
        wait_s = _HEARTBEAT_S if self.failures.reason is None else 0
        asked_at = monotonic()
        reply = await leader.pull(self.position, asked_at + wait_s, self.id)
        if self._router.is_current(self._router.shard, leader):
            published_at = _published_at(reply, asked_at)
            await self._take(leader, reply)
            self._last_delay_s = max(0.0, monotonic() - published_at)
            if reply.complete_ago_ms is not None and self.has_reached(reply.position):
                # The reply may have been delayed for any time, but was made after `asked_at`.
                self._complete_until = max(self._complete_until, asked_at - reply.complete_ago_ms / 1000)

    async def _take(self, leader: Upstream, reply: PullReply) -> None:
        if reply.gap:
            self.gaps += 1
            self._apply(replace(reply.state or Event(), doubted_slots=list(ALL_SLOTS)))
            self.position = reply.position
        self.full_replies += sum(map(len, reply.events)) >= PULL_REPLY_BYTES
        pacer, first = Pacer(), reply.position.number - len(reply.events)
        for number, encoded in enumerate(reply.events, first):
            if number > first and pacer.is_due():
                await pacer.rest()
                if not self._router.is_current(self._router.shard, leader):
                    return
            self._apply_if_next(reply.position.stream_id, number, encoded)
        if not self.has_reached(reply.position):
            # A write's answer that carried some of the events was lost. The next pull asks for them again.
            return
        self._began_waiting = max(self._began_waiting, self._confirmed_at)
        self._confirmed_at = monotonic() if reply.authoritative else -inf
        self.failures.recovered()
        self._advanced.notify()

    def _apply_if_next(self, stream_id: int, number: int, encoded: bytes) -> None:
        mine = self.position
        if mine is not None and mine.number == number and mine.stream_id == stream_id:
            self.position = None  # Should the event fail to apply, the next pull is a gap.
            self._apply(BINARY.decode(Event, encoded))
            self.position = StreamPosition(stream_id, number + 1)
            self.events += 1


def _published_at(reply: PullReply, asked_at: float) -> float:
    """When the leader published the reply's first event, or else sent the reply, by this node's clock.

    Only durations are used, so the two clocks need not agree. The result is early by the time that the pull
    took to arrive. A leader of the last release gives no durations, and its events count from now.
    """
    if reply.held_us is None or reply.age_us is None:
        return monotonic()
    return asked_at + (reply.held_us - reply.age_us) / 1e6
