"""The port's sockets, in a set of their own that the event loop watches as one descriptor.

That spares each hit the loop's transports, which cost about as much as the rest of its work.
"""

import asyncio
import select

from follower.server.sockets.readiness import WRITABLE, Handler, PortableSet
from tao.native import memory

# Few enough that their turns together are short. The kernel puts those that were served last in line.
_MAX_EVENTS = 32


class Poller:
    def __init__(self) -> None:
        self._set = select.epoll() if hasattr(select, "epoll") else PortableSet()
        self._epoll = -1 if isinstance(self._set, PortableSet) else self._set.fileno()
        self._handlers: dict[int, Handler] = {}
        self._ready = bytearray(8 * _MAX_EVENTS)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._set.fileno(), self._serve)

    def watch(self, descriptor: int, events: int, handler: Handler) -> None:
        """For no events, it forgets the descriptor. The handler also gets flags for errors and hang-ups."""
        if not events:
            if self._handlers.pop(descriptor, None) is not None:
                self._set.unregister(descriptor)
            return
        (self._set.modify if descriptor in self._handlers else self._set.register)(descriptor, events)
        self._handlers[descriptor] = handler

    def close(self) -> None:
        self._handlers.clear()
        self._epoll = -1
        self._loop.remove_reader(self._set.fileno())
        self._set.close()

    def _serve(self) -> None:
        if self._epoll < 0:
            for descriptor, events in self._set.poll(0, _MAX_EVENTS):
                self._dispatch(descriptor, events)
            return
        left = _MAX_EVENTS
        # Asking again costs less than a turn of the loop, and more have often come meanwhile.
        while left and self._epoll >= 0:
            count = memory.poll(self._epoll, self._ready, left)
            seen = 0
            for index in range(count):
                word = memory.word(self._ready, index)
                seen |= word
                self._dispatch(word >> 32, word & 0xFFFF)
            # A large reply to a fast reader is always ready, and would take every remaining event.
            left = left - count if count and not seen & WRITABLE else 0

    def _dispatch(self, descriptor: int, events: int) -> None:
        handler = self._handlers.get(descriptor)
        if handler is not None:  # An earlier one may have closed it.
            handler(events)
