"""TCP keep-alives. They stop a balancer from dropping an idle connection, and end one whose peer is gone."""

import socket
from typing import Protocol

IDLE_S = 30

_TCP_OPTIONS = {
    "TCP_KEEPIDLE" if hasattr(socket, "TCP_KEEPIDLE") else "TCP_KEEPALIVE": IDLE_S,  # The second is macOS's.
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 6,
}


class HasOptions(Protocol):
    """A socket, or what an asyncio transport gives as its socket."""

    def setsockopt(self, level: int, option: int, value: int, /) -> None: ...


def keep_alive(sock: HasOptions) -> None:
    """The system's own first probe would come after two hours.

    It raises nothing for a Unix socket, or for a connection that has ended already.
    """
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _TCP_OPTIONS.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    except OSError as error:
        if error.errno is None:  # It is not the system's, but a signal handler's.
            raise
