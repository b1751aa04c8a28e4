"""The port's sockets, in a set of their own that the event loop watches as one descriptor.

That spares each hit the loop's transports, which cost about as much as the rest of its work.
"""

import asyncio
import select
import selectors
from collections.abc import Callable

READABLE = 1
WRITABLE = 4

Handler = Callable[[int], None]


class _Selector:
    """Where there is no epoll: the system's best selector, with epoll's methods and flags."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self.fileno: Callable[[], int] = getattr(self._selector, "fileno")  # noqa: B009
        self.unregister = self._selector.unregister
        self.close = self._selector.close

    def register(self, descriptor: int, events: int) -> None:
        reads, writes = (
            events & READABLE and selectors.EVENT_READ,
            events & WRITABLE and selectors.EVENT_WRITE,
        )
        self._selector.register(descriptor, reads | writes)

    def modify(self, descriptor: int, events: int) -> None:
        self.unregister(descriptor)
        self.register(descriptor, events)

    def poll(self, timeout_s: float, _max_events: int) -> list[tuple[int, int]]:
        return [
            (
                key.fd,
                (events & selectors.EVENT_READ and READABLE) | (events & selectors.EVENT_WRITE and WRITABLE),
            )
            for key, events in self._selector.select(timeout_s)
        ]


class Poller:
    # Few enough that their turns together are short. The kernel puts those that were served last in line.
    _MAX_EVENTS = 32

    def __init__(self) -> None:
        self._set = select.epoll() if hasattr(select, "epoll") else _Selector()
        self._handlers: dict[int, Handler] = {}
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
        self._loop.remove_reader(self._set.fileno())
        self._set.close()

    def _serve(self) -> None:
        handlers = self._handlers
        for descriptor, events in self._set.poll(0, self._MAX_EVENTS):
            if descriptor in handlers:  # An earlier one may have closed it.
                handlers[descriptor](events)
