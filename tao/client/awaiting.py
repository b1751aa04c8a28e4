"""The asyncio client: carries out the shared logic's steps on pooled transports."""

import asyncio
import socket
from collections.abc import AsyncIterator
from typing import Self, TypeVar, cast

from tao.addresses import parse_address
from tao.client.base import Awaiting, Pager
from tao.client.credentials import Credentials, check_welcome
from tao.client.methods import Methods
from tao.client.steps import Lost, Steps, has_input, is_whole_reply
from tao.errors import Overloaded, TaoError

R = TypeVar("R")


class _Connection(asyncio.Protocol):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._request = b""
        self._received = bytearray()
        self._reply: asyncio.Future[bytes] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)
        self._socket = transport.get_extra_info("socket")
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def connection_lost(self, error: Exception | None) -> None:
        self._fail(error if isinstance(error, OSError) else ConnectionError("it closed the connection"))

    def data_received(self, data: bytes) -> None:
        if self._reply is None or self._reply.done():
            self.transport.abort()
            return
        self._received += data
        try:
            if is_whole_reply(self._received, self._request):
                self._reply.set_result(bytes(self._received))
                self._received.clear()
        except ConnectionError as error:
            self._fail(error)

    def is_usable(self, is_write: bool) -> bool:
        # The loop may not have seen a hang-up yet. A read can find out the hard way; a write cannot.
        return not self.transport.is_closing() and not (is_write and has_input(self._socket.fileno()))

    async def exchange(self, request: bytes, deadline: float) -> bytes:
        self._request = request
        self._reply = self._loop.create_future()
        timer = self._loop.call_at(deadline, self._time_out)
        try:
            self.transport.write(request)
            return await self._reply
        finally:
            timer.cancel()
            self._request, self._reply = b"", None

    def _time_out(self) -> None:
        self._fail(TimeoutError())

    def _fail(self, error: OSError) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(error)


class _Pool:
    """Connections to one node. Each carries one call at a time, and returns only with that call's reply."""

    def __init__(self, address: str, size: int, connect_s: float, credentials: Credentials) -> None:
        self._credentials = credentials
        self._loop = asyncio.get_running_loop()
        self._address = address
        self._connect_s = connect_s
        self._idle: list[_Connection] = []
        self._closed = False
        self._permits = asyncio.Semaphore(size)

    async def exchange(self, request: bytes, wait_s: float, is_write: bool) -> bytes:
        deadline = self._loop.time() + wait_s
        if self._permits.locked():
            await self._wait_for_permit(wait_s / 2)
        else:
            await self._permits.acquire()
        connection = None
        try:
            connection = self._take(is_write) or await self._connect(deadline)
            reply = await connection.exchange(request, deadline)
        except BaseException as error:  # Cancellation too: the reply may still be on its way.
            if connection:
                connection.transport.abort()
            if not isinstance(error, OSError):
                raise
            self._close_idle()  # Whatever broke this one has most likely broken them.
            raise Lost(self._address, error, sent=connection is not None) from None
        else:
            self._idle.append(connection)
            if self._closed:
                self._close_idle()
            return reply
        finally:
            self._permits.release()

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    async def _wait_for_permit(self, wait_s: float) -> None:
        try:
            async with asyncio.timeout(wait_s):
                await self._permits.acquire()
        except TimeoutError:
            raise Overloaded(f"every connection to {self._address} is busy: raise pool_size") from None

    def _take(self, is_write: bool) -> _Connection | None:
        while self._idle:
            connection = self._idle.pop()
            if connection.is_usable(is_write):
                return connection
            connection.transport.abort()
        return None

    async def _connect(self, deadline: float) -> _Connection:
        host, port = parse_address(self._address)
        now, tls = self._loop.time(), self._credentials.tls
        halfway = (now + deadline) / 2  # The rest is for another node, should this one be frozen.
        async with asyncio.timeout_at(halfway if tls else min(deadline, now + self._connect_s)):
            _, connection = await self._loop.create_connection(
                lambda: _Connection(self._loop), host, port, ssl=tls
            )
        if connection.transport.is_closing():
            raise ConnectionError("it closed the connection")
        if self._credentials.greeting is not None:
            try:
                check_welcome(await connection.exchange(self._credentials.greeting, halfway))
            except BaseException:
                connection.transport.abort()
                raise
        return connection

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()


class AsyncClient(Methods, Awaiting):
    """`Client` for asyncio: await its methods, and use `async for` on its iterators. Tasks may share it."""

    # A connection belongs to the loop that made it, and a client may outlive an `asyncio.run`.
    _pools: dict[tuple[asyncio.AbstractEventLoop, str], _Pool]

    async def close(self) -> None:
        """Calls in flight finish first; later ones raise RuntimeError."""
        self._closed = True
        for key in list(self._pools):
            self._retire(key)
        await asyncio.sleep(0)  # Transports release their sockets on the loop's next turn.

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _start_pools(self) -> None:
        # After a fork the old ones are only dropped: closing would unregister them from the parent's loop.
        self._pools = {}

    def _retire(self, key: tuple[asyncio.AbstractEventLoop, str]) -> None:
        pool, loop = self._pools.pop(key, None), key[0]
        if pool and loop is asyncio.get_running_loop():
            pool.close()
        elif pool and not loop.is_closed():
            loop.call_soon_threadsafe(pool.close)

    def _new_pool(self, loop: asyncio.AbstractEventLoop, address: str) -> _Pool:
        if self._closed:
            raise RuntimeError("the client is closed")
        for key in list(self._pools):
            if key[0].is_closed() or key[1] not in self._session.router.nodes:
                self._retire(key)
        pool = self._pools[loop, address] = _Pool(
            address, self._pool_size, self._session.prompt_s, self._credentials
        )
        return pool

    async def _run(self, steps: Steps[R]) -> R:
        loop = asyncio.get_running_loop()
        try:
            step = next(steps)
            while True:
                if not isinstance(step, tuple):
                    await asyncio.sleep(step)
                    step = next(steps)
                    continue
                address, request, wait_s, is_write = step
                pool = self._pools.get((loop, address)) or self._new_pool(loop, address)
                try:
                    reply = await pool.exchange(request, wait_s, is_write)
                except (Lost, TaoError) as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as done:
            result: R = done.value
            return result

    async def _iterate(self, pager: Pager[R]) -> AsyncIterator[R]:
        cursor = None
        while True:
            page = await self._run(pager(cursor))
            for item in page.items:
                yield item
            if (cursor := page.cursor) is None:
                return
