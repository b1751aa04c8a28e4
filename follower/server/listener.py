"""Opens and closes the node's port, accepts connections, and drops those that stall."""

import asyncio
import errno
import logging
import socket
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

from follower.server.connection import LINGER_S, Connection
from follower.server.handshake import Handshake
from follower.server.sockets.pauses import LOOK_EVERY_S
from follower.server.sockets.poller import Poller
from follower.server.sockets.readiness import READABLE
from follower.server.state import ServerState
from tao.net.addresses import format_address
from tao.net.keep_alive import keep_alive

log = logging.getLogger(__name__)

_BACKLOG = 1024
_ACCEPTS_AT_ONCE = 64
_ACCEPT_PAUSE_S = 0.5
_SWEEPS_PER_TIMEOUT = 4
_QUIET_S = 0.1
_MAX_DRAIN_S = 1.0


class Listener(ServerState):
    def __init__(self, *parts: Any, **options: Any) -> None:
        super().__init__(*parts, **options)
        self.access.on_change = self.hooks.on_change = self._review_access
        self.pauses.on_pause = self._backdate
        self._listening: list[socket.socket] = []
        self.handshakes: set[Handshake] = set()

    @property
    def connections(self) -> int:
        return len(self.open)

    async def start(self, host: str, port: int) -> int:
        """Returns the port, which is any free one if 0 was asked for."""
        self._listening = await _listen(host, port)
        self.loop, self.poller = asyncio.get_running_loop(), Poller()
        for listening in self._listening:
            self._watch(listening)
        self._sweep()
        self._watch_the_clock()
        bound: int = self._listening[0].getsockname()[1]
        return bound

    async def stop(self, grace_s: float) -> None:
        """Calls under way have `grace_s` to be answered. Later calls are UNAVAILABLE, except hits."""
        self.draining, was_listening, self._listening = True, self._listening, []
        for listening in was_listening:
            self.poller.watch(listening.fileno(), 0, partial(self._accept, listening))
            listening.close()
        for handshake in list(self.handshakes):
            handshake.abort()
        await self._wait_for_clients_to_leave(min(grace_s, _MAX_DRAIN_S))
        self.stopping = True
        for connection in self.open:
            connection.stop()
        await self._wait_for_all(grace_s)
        for connection in list(self.open):
            connection.abort()
        for job in list(self.running):
            job.cancel()
        await self._wait_for_all(LINGER_S)
        if was_listening:
            self.poller.close()

    def _watch(self, listening: socket.socket) -> None:
        if not self.draining:
            self.poller.watch(listening.fileno(), READABLE, partial(self._accept, listening))

    def _accept(self, listening: socket.socket, _events: int, most: int = _ACCEPTS_AT_ONCE) -> None:
        for _ in range(most):
            try:
                accepted, (host, port, *_) = listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:  # Out of files or memory. Trying again at once would only spin.
                log.warning("cannot accept a connection: %s", error)
                self.poller.watch(listening.fileno(), 0, partial(self._accept, listening))
                asyncio.get_running_loop().call_later(_ACCEPT_PAUSE_S, self._watch, listening)
                return
            accepted.setblocking(False)
            with suppress(OSError):
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            keep_alive(accepted)
            if self.tls is None:
                Connection(self, accepted, format_address(host, port))
            else:
                Handshake(
                    self,
                    accepted,
                    format_address(host, port),
                    self.handshakes,
                    partial(self._serve, monotonic()),
                )

    def _serve(self, accepted_at: float, connected: socket.socket, address: str) -> None:
        """A call may have come with the end of the handshake, and a pause may have held up both."""
        Connection(self, connected, address).backdate(accepted_at)

    def _watch_the_clock(self) -> None:
        if not self.stopping:
            asyncio.get_running_loop().call_later(LOOK_EVERY_S, self._watch_the_clock)
            self.pauses.look(monotonic())
            self.stats.activity.advance(monotonic())

    def _backdate(self, since: float) -> None:
        for listening in self._listening:
            self._accept(listening, READABLE, 2 * _BACKLOG)
        for connection in list(self.open):
            connection.backdate(since)

    async def _wait_for_clients_to_leave(self, timeout_s: float) -> None:
        """Refuses writes for a moment before closing, so that clients move on without an unknown outcome."""
        until, refused = monotonic() + timeout_s, -1
        while self.open and refused != self.refused_writes and monotonic() < until:
            refused = self.refused_writes
            await asyncio.sleep(_QUIET_S)

    async def _wait_for_all(self, timeout_s: float) -> None:
        await self.ended.until(lambda: not self.running and not self.open, timeout_s)

    def _review_access(self) -> None:
        for connection in self.open:
            connection.review_access()

    def _sweep(self) -> None:
        if not self.stopping:
            pause_s = self.limiter.limits.stall_timeout_s / _SWEEPS_PER_TIMEOUT
            asyncio.get_running_loop().call_later(pause_s, self._sweep)
            self.limiter.sweep(self.open, monotonic())


async def _listen(host: str, port: int) -> list[socket.socket]:
    """Opens a socket on each of the host's addresses that this machine has."""
    found = await asyncio.get_running_loop().getaddrinfo(
        host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
    )
    sockets: list[socket.socket] = []
    missing = OSError(f"{host} has no address")
    for family, address in dict.fromkeys((each[0], each[4]) for each in found):
        try:
            listening = socket.create_server(
                (address[0], port, *address[2:]), family=family, backlog=_BACKLOG
            )
        except OSError as error:
            if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                missing = error
                continue
            for each in sockets:
                each.close()
            raise
        listening.setblocking(False)
        port = listening.getsockname()[1]
        sockets.append(listening)
    if not sockets:
        raise missing
    return sockets
