"""What a socket can be ready for, and a set of sockets for systems without epoll."""

import selectors
from collections.abc import Callable

READABLE = 1
WRITABLE = 4

Handler = Callable[[int], None]


class PortableSet:
    """The system's best selector, with epoll's methods and flags."""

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
