"""One leader's numbered stream of events, with a backlog bounded in bytes.

The leader keeps nothing for each follower. One that falls behind the backlog is told of the gap, and
is never waited for.
"""

import secrets
from collections import deque
from collections.abc import Callable
from itertools import islice

from tao.concurrency.background import Signal
from tao.messages.peer import Event, StreamPosition
from tao.model.limits import MIB
from tao.wire.codec.protocols import BINARY

_EVENT_OVERHEAD = 48
_REPLY_BYTES = MIB


class ChangeStream:
    def __init__(self, max_bytes: int, apply_locally: Callable[[Event], None]) -> None:
        self.id = secrets.randbits(63)
        self.grew = Signal()
        self._max_bytes = max_bytes
        self._apply_locally = apply_locally
        self._backlog: deque[bytes] = deque()
        self._bytes = 0
        self._published = 0
        self._has_followers = False

    @property
    def position(self) -> StreamPosition:
        return StreamPosition(self.id, self._published)

    def publish(self, event: Event) -> None:
        self._apply_locally(event)
        self._published += 1
        if not self._has_followers:
            return  # Whoever comes first starts with a gap anyway.
        self._backlog.append(BINARY.encode(event))
        self._bytes += len(self._backlog[-1]) + _EVENT_OVERHEAD
        while self._bytes > self._max_bytes:
            self._bytes -= len(self._backlog.popleft()) + _EVENT_OVERHEAD
        self.grew.notify()

    def read(self, after: StreamPosition | None) -> tuple[list[bytes] | None, StreamPosition]:
        """The next events and the position after them. None, and the latest position, if any was missed."""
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
            if size >= _REPLY_BYTES:
                break
        return events, StreamPosition(self.id, after.number + len(events))

    async def next(
        self, after: StreamPosition | None, wait_s: float
    ) -> tuple[list[bytes] | None, StreamPosition]:
        """Like `read`, but waits a while if there is no new event."""
        events, position = self.read(after)
        if events == [] and wait_s > 0:
            await self.grew.wait(wait_s)
            return self.read(after)
        return events, position
