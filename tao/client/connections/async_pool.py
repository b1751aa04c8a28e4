"""The asyncio client's connections to one node, and the calls that wait for room on one.

A call takes the oldest connection with room, so there is only one until that is full or silent. A task of
its own opens each, so that no caller's cancellation fails the others.
"""

import asyncio
from collections import OrderedDict
from copy import copy
from functools import partial
from itertools import islice

from tao.client.connections.async_connection import AsyncConnection, Exchange
from tao.client.connections.credentials import Credentials
from tao.client.requests.attempts import Request
from tao.client.requests.retries import Lost
from tao.model.errors import Overloaded
from tao.net.addresses import parse_address
from tao.net.dialing import connect_to_any_async, open_transport
from tao.net.resolver import Endpoint, Resolver


class AsyncPool:
    def __init__(self, address: str, size: int, connect_timeout_s: float, credentials: Credentials) -> None:
        self._loop = asyncio.get_running_loop()
        self._address = address
        self._resolver = Resolver(*parse_address(address))
        self._size = size
        self._connect_timeout_s = connect_timeout_s
        self._credentials = credentials
        self._connections: list[AsyncConnection] = []
        self._opening: set[asyncio.Task[None]] = set()
        # Oldest first, each with the time until which a connection is worth opening for it.
        self._waiting: OrderedDict[Exchange, float] = OrderedDict()
        self._closed = False

    async def exchange(self, message: bytes, wait_s: float, write: Request | None) -> bytes:
        """The framed reply. Raises Lost, or a TaoError if there was no connection to send on."""
        loop = self._loop
        exchange = Exchange(message, loop.create_future(), write)
        deadline = loop.time() + wait_s
        halfway = deadline - wait_s / 2
        timers = [loop.call_at(deadline, self._time_out, exchange, halfway)]
        try:
            if self._waiting or not self._place(exchange):
                # A write that is sent at the last moment would end as OutcomeUnknown.
                self._waiting[exchange] = deadline if write is None else halfway
                timers.append(loop.call_at(halfway, self._stop_waiting, exchange))
                self._dispatch()
            return await exchange.reply
        except Lost as lost:
            if not lost.answers_others:
                self._close_idle(exchange.connection)
            raise
        finally:
            for timer in timers:
                timer.cancel()
            self._leave(exchange)

    def close(self) -> None:
        """Calls that have begun still finish."""
        self._closed = True
        self._dispatch()

    def _place(self, exchange: Exchange) -> bool:
        for connection in self._connections:
            if not connection.has_room():
                continue
            # A read can find out the hard way, and be repeated. A write would then be in doubt.
            if exchange.write is not None and connection.has_hung_up():
                connection.close()
            else:
                connection.send(exchange)
                return True
        return False

    def _leave(self, exchange: Exchange) -> None:
        self._waiting.pop(exchange, None)
        if (connection := exchange.connection) is not None:
            connection.leave(exchange)
        if self._closed or (connection is not None and not connection.has_room()):
            self._dispatch()

    def _use_room(self) -> None:
        if self._waiting:
            self._dispatch()

    def _dispatch(self) -> None:
        """Closes connections that are of no more use, places the calls that wait, and opens more for them."""
        self._prune()
        while self._waiting:
            exchange = next(iter(self._waiting))
            if not exchange.reply.done() and not self._place(exchange):
                break
            del self._waiting[exchange]
        if self._waiting:
            self._open_another()
        elif self._closed:
            for task in self._opening:
                task.cancel()

    def _prune(self) -> None:
        is_finished = self._closed and not self._waiting
        for connection in self._connections:
            if not connection.has_callers() and (is_finished or not connection.has_room()):
                connection.close()
        self._connections = [each for each in self._connections if not each.is_closed]

    def _open_another(self) -> None:
        if not self._opening and len(self._connections) < self._size:
            give_up_at = next(iter(self._waiting.values()))
            task = self._loop.create_task(self._open(give_up_at))
            task.add_done_callback(self._opened)  # First, or an interrupt could leave it in the set for good.
            self._opening.add(task)

    async def _open(self, give_up_at: float) -> None:
        limit = asyncio.timeout_at(give_up_at)
        try:
            async with limit:
                connection = await self._connect()
        except Exception as error:
            if not limit.expired():  # Otherwise only the calls that are out of time fail, by their timers.
                self._refuse(error.cause if isinstance(error, Lost) else error)
        else:
            self._connections.append(connection)

    def _opened(self, task: asyncio.Task[None]) -> None:
        self._opening.discard(task)
        self._dispatch()

    async def _connect(self) -> AsyncConnection:
        endpoints = await self._resolver.resolve_async(self._connect_timeout_s / 2)
        return await connect_to_any_async(endpoints, self._connect_to, self._connect_timeout_s)

    async def _connect_to(self, endpoint: Endpoint) -> AsyncConnection:
        tls = self._credentials.tls
        new = partial(AsyncConnection, self._address, self._connect_timeout_s, self._use_room, self._dispatch)
        async with asyncio.timeout(None if tls else self._connect_timeout_s):
            connection = await open_transport(new, self._resolver.host, tls, endpoint)
        try:
            await connection.introduce(self._credentials)
        except BaseException:
            connection.close()
            raise
        return connection

    def _refuse(self, error: Exception) -> None:
        """After a connection could not be opened. While there are others, that fails only one call."""
        has_others = any(not (each.is_closed or each.is_silent) for each in self._connections)
        for exchange in list(islice(self._waiting, 1 if has_others else None)):
            del self._waiting[exchange]
            exchange.fail(
                Lost(self._address, error, sent=False) if isinstance(error, OSError) else copy(error)
            )

    def _stop_waiting(self, exchange: Exchange) -> None:
        if exchange not in self._waiting:
            return
        if not self._opening:
            exchange.fail(Overloaded(f"every connection to {self._address} is busy: raise pool_size"))
        elif exchange.write is not None:
            exchange.fail(Lost(self._address, TimeoutError(), sent=False))

    def _time_out(self, exchange: Exchange, halfway: float) -> None:
        connection = exchange.connection
        answers_others = connection is not None and connection.heard_at > halfway
        exchange.fail(Lost(self._address, TimeoutError(), sent=exchange.sent, answers_others=answers_others))

    def _close_idle(self, used: AsyncConnection | None) -> None:
        """Whatever broke one connection has most likely broken the others."""
        for connection in self._connections:
            if connection is not used and connection.is_idle():
                connection.close()
