"""Opens and closes the one port, and looks over its connections."""

import asyncio
from time import monotonic

from follower.connection import LINGER_S, Connection
from follower.port import Port

_HANDSHAKE_S = 5.0
_SWEEPS_PER_TIMEOUT = 4


class Listener(Port):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.open: set[Connection] = set()
        self.access.on_change = self._review_access
        self._server: asyncio.Server | None = None

    @property
    def connections(self) -> int:
        return len(self.open)

    async def start(self, host: str, port: int) -> int:
        """Returns the port, which is any free one if 0 was asked for."""
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self, self.open),
            host,
            port,
            backlog=1024,
            ssl=self.tls,
            ssl_handshake_timeout=_HANDSHAKE_S if self.tls else None,
        )
        ports: list[int] = [listening.getsockname()[1] for listening in self._server.sockets]
        if len(set(ports)) > 1:  # A name with several addresses got a free port for each.
            self._server.close()
            return await self.start(host, ports[0])
        self._sweep()
        return ports[0]

    async def stop(self, grace_s: float) -> None:
        """Calls under way have `grace_s` to be answered. Those that have not started are UNAVAILABLE."""
        self.stopping = True
        if self._server:
            self._server.close()
        for connection in self.open:
            connection.resume_soon()
        await self._wait_for_all(grace_s)
        for connection in list(self.open):
            connection.abort()
        for task in self.tasks:
            task.cancel()
        await self._wait_for_all(LINGER_S)

    async def _wait_for_all(self, timeout_s: float) -> None:
        if waits := [*self.tasks, *(connection.lost for connection in self.open)]:
            await asyncio.wait(waits, timeout=timeout_s)

    def _review_access(self) -> None:
        for connection in self.open:
            connection.review_access()

    def _sweep(self) -> None:
        if not self.stopping:
            pause_s = self.crowd.limits.stall_timeout_s / _SWEEPS_PER_TIMEOUT
            asyncio.get_running_loop().call_later(pause_s, self._sweep)
            self.crowd.sweep(self.open, monotonic())
