"""One leader's numbered stream of events, with a backlog bounded in bytes.

The leader keeps nothing for a follower but its open pull. A follower that falls behind the backlog is told of
the gap, and is never waited for.
"""

import secrets
from collections import deque
from collections.abc import Callable
from itertools import islice
from math import ceil, inf
from time import monotonic

from tao.concurrency.background import Signal
from tao.messages.peer import Event, PullReply, StreamPosition
from tao.model.limits import KIB
from tao.routing.upstream import PULL_REPLY_BYTES, LocalLeader
from tao.wire.codec.protocols import BINARY

_EVENT_OVERHEAD = 80
# These limit the events that go with the answer to a follower's writes, since the follower applies them all
# without a pause.
_CARRIED_BYTES = 64 * KIB
_CARRIED_EVENTS = 64
# `complete_until` looks at every intent, so it is worked out only this often.
_COMPLETE_EVERY_S = 0.1


class _OpenPull:
    __slots__ = ("number", "woken")

    def __init__(self, number: int) -> None:
        self.number = number  # How far its follower has been sent the stream.
        self.woken = Signal()


class ChangeStream:
    def __init__(self, max_bytes: int, apply_locally: Callable[[Event], None]) -> None:
        self.id = secrets.randbits(63)
        self._max_bytes = max_bytes
        self._apply_locally = apply_locally
        self._backlog: deque[bytes] = deque()
        self._times: deque[float] = deque()  # When each event of the backlog was published.
        self._bytes = 0
        self._published = 0
        self._has_followers = False
        self._complete_until = self._complete_asked_at = -inf
        self._pulls: dict[_OpenPull, None] = {}
        self._by_follower: dict[int | None, _OpenPull] = {}

    @property
    def position(self) -> StreamPosition:
        return StreamPosition(self.id, self._published)

    def publish(self, event: Event) -> None:
        self.add(event)
        self.wake_readers()

    def add(self, event: Event) -> None:
        """Publishes an event, but leaves it to the caller to wake the readers."""
        self._apply_locally(event)
        self._published += 1
        if not self._has_followers:
            return  # A follower's first pull is answered with a gap anyway, so no backlog is needed yet.
        self._backlog.append(BINARY.encode(event))
        self._times.append(monotonic())
        self._bytes += len(self._backlog[-1]) + _EVENT_OVERHEAD
        while self._bytes > self._max_bytes:
            self._bytes -= len(self._backlog.popleft()) + _EVENT_OVERHEAD
            self._times.popleft()

    def wake_readers(self) -> None:
        for pull in self._pulls:
            if pull.number < self._published:
                pull.woken.notify()

    def interrupt(self) -> None:
        """Has every open pull answered now, with or without events."""
        for pull in self._pulls:
            pull.woken.notify()

    def carry(self, after: StreamPosition | None, follower_id: int | None) -> list[bytes] | None:
        """All events after a position, if they are few, to go with another reply to that follower."""
        if after is None or after.stream_id != self.id:
            return None
        behind = self._published - after.number
        if not 0 <= behind <= min(len(self._backlog), _CARRIED_EVENTS):
            return None
        events = [self._backlog[index] for index in range(-behind, 0)]
        if sum(map(len, events)) > _CARRIED_BYTES:
            return None
        if follower_id is not None and (pull := self._by_follower.get(follower_id)) is not None:
            pull.number = self._published
        return events

    def read(self, after: StreamPosition | None) -> tuple[list[bytes] | None, StreamPosition]:
        """Returns the next events and the position after them.

        If the backlog lacks any of those events, returns None and the latest position.
        """
        self._has_followers = True
        if after is None or after.stream_id != self.id:
            return None, self.position
        behind = self._published - after.number
        if not 0 <= behind <= len(self._backlog):
            return None, self.position
        events: list[bytes] = []
        size = 0
        for event in reversed(list(islice(reversed(self._backlog), behind))):
            events.append(event)
            size += len(event)
            if size >= PULL_REPLY_BYTES:
                break
        return events, StreamPosition(self.id, after.number + len(events))

    async def next(
        self, after: StreamPosition | None, wait_s: float, follower_id: int | None = None
    ) -> tuple[list[bytes] | None, StreamPosition]:
        """Like `read`, but waits a while for an event. Leaves out events that `carry` has sent meanwhile."""
        events, position = self.read(after)
        if events != [] or wait_s <= 0:
            return events, position
        pull = self._by_follower[follower_id] = _OpenPull(position.number)
        self._pulls[pull] = None
        try:
            await pull.woken.wait(wait_s)
        finally:
            del self._pulls[pull]
            if self._by_follower.get(follower_id) is pull:
                del self._by_follower[follower_id]
        return self.read(StreamPosition(self.id, pull.number))

    def reply(
        self,
        events: list[bytes] | None,
        position: StreamPosition,
        leader: LocalLeader,
        map_version: int,
        state: Callable[[], Event],
    ) -> PullReply:
        """The answer to a pull, from what `next` has just returned."""
        reply = PullReply(position, events or [], events is None, leader.authoritative, map_version)
        now = monotonic()
        oldest = self._times[position.number - len(events) - self._published] if events else now
        reply.age_us = int(1e6 * (now - oldest + leader.lag_s))
        if events is None:
            reply.state = state()
        if position.number == self._published:
            if now > self._complete_asked_at + _COMPLETE_EVERY_S or self._complete_until == -inf:
                self._complete_until, self._complete_asked_at = leader.complete_until, now
            if self._complete_until > -inf:
                reply.complete_ago_ms = ceil(1000 * (now - self._complete_until))
        return reply
