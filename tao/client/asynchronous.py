"""The asyncio client."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import closing, suppress
from inspect import isawaitable
from typing import Any, Self, TypeVar

from tao.client.connections.async_pool import AsyncPool
from tao.client.methods.arguments import Opaque
from tao.client.methods.base import Awaiting, BaseClient, Pager
from tao.client.methods.cluster import Methods
from tao.client.methods.feed import GraphChange, Part, Watch
from tao.client.methods.tracing import span_if_traced
from tao.client.requests.attempts import Request
from tao.client.requests.retries import ClientClosed, Lost
from tao.client.requests.routing import DETOUR
from tao.client.requests.steps import Work
from tao.client.transactions.commit import TransactionCall
from tao.client.transactions.handle import TransactionMethods
from tao.model.errors import InvalidArgument, TaoError

R = TypeVar("R")


class AsyncTransaction(TransactionMethods, Awaiting):
    """What `AsyncClient.transaction` gives its function. Await its methods; tasks may share it."""

    async def _run(self, work: Work[Any]) -> Any:
        return await self._client._run(self._attempt.steps(work))

    def _iterate(self, pager: Pager[R]) -> AsyncIterator[R]:
        return _each_item(self, pager)


class AsyncClient(Methods, Awaiting):
    """`Client` for asyncio: await its methods, and use `async for` on its iterators. Tasks may share it."""

    # A connection belongs to the loop that made it, and a client may outlive an `asyncio.run`.
    _pools: dict[tuple[asyncio.AbstractEventLoop, str], AsyncPool]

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

    async def transaction(self, function: Callable[[AsyncTransaction], Awaitable[R]]) -> R:
        """As `Client.transaction`, for an `async def` function."""
        woken, loop = asyncio.Event(), asyncio.get_running_loop()

        def wake() -> None:
            with suppress(RuntimeError):  # The loop may have been closed with this task still in it.
                loop.call_soon_threadsafe(woken.set)

        with span_if_traced("transaction"), closing(TransactionCall(self, function, wake)) as call:
            while True:
                try:
                    with call.attempt() as attempt:
                        running = function(AsyncTransaction(self, attempt))
                        if not isawaitable(running):
                            raise InvalidArgument("AsyncClient.transaction takes an `async def` function")
                        result = await running
                except Exception as error:
                    if await self._run(call.finish(error)):
                        raise
                else:
                    if await self._run(call.finish(None)):
                        return result
                with suppress(TimeoutError):
                    async with asyncio.timeout(call.pause_s):
                        await woken.wait()
                woken.clear()

    async def watch(
        self,
        assoc_types: Iterable[int] = (),
        object_types: Iterable[int] = (),
        after: Opaque = None,
        snapshot: bool = False,
        part: Part = None,
    ) -> AsyncIterator[GraphChange]:
        """As `Client.watch`, for `async for`. Without `after`, it begins when the loop does."""
        watch = Watch(assoc_types, object_types, after, snapshot, part)
        while True:
            try:
                changes = watch.take(await self.watch_page(*watch.arguments(), wait_s=watch.wait_s))
            except TaoError as error:
                await asyncio.sleep(watch.pause_after(error))
                continue
            for change in changes:
                yield change

    def _start_pools(self) -> None:
        # After a fork the old ones are only dropped: closing would unregister them from the parent's loop.
        self._pools = {}

    def _retire(self, key: tuple[asyncio.AbstractEventLoop, str]) -> None:
        pool, loop = self._pools.pop(key, None), key[0]
        if pool and loop is asyncio.get_running_loop():
            pool.close()
        elif pool and not loop.is_closed():
            loop.call_soon_threadsafe(pool.close)

    def _new_pool(self, loop: asyncio.AbstractEventLoop, name: str) -> AsyncPool:
        if self._closed:
            raise ClientClosed
        for key in list(self._pools):
            if key[0].is_closed() or key[1].removeprefix(DETOUR) not in self._state.chooser.nodes:
                self._retire(key)
        pool = self._pools[loop, name] = AsyncPool(
            name.removeprefix(DETOUR), self._pool_size, self._state.connect_timeout_s, self._credentials
        )
        return pool

    async def _run(self, work: Work[Any]) -> Any:
        if isinstance(work, Request):
            return await self._perform(work)
        with closing(work):
            try:
                request = next(work)
                while True:
                    if isinstance(request, list):
                        outcomes = await asyncio.gather(*map(self._perform, request), return_exceptions=True)
                        request = work.send(outcomes)
                    else:
                        request = work.send(await self._perform(request))
            except StopIteration as done:
                return done.value

    async def _perform(self, request: Request) -> Any:
        loop = asyncio.get_running_loop()
        while True:
            try:
                name = request.prepare(self._state)
                pool = self._pools.get((loop, name)) or self._new_pool(loop, name)
                write = request if request.sends_write() else None
                reply = await pool.exchange(request.message, request.wait_s, write)
            except (ClientClosed, Lost, TaoError) as error:
                is_done = request.fail(error)
            else:
                is_done = request.accept(reply)
            if is_done:
                return request.result
            if request.pause_s:
                await asyncio.sleep(request.pause_s)

    def _iterate(self, pager: Pager[R]) -> AsyncIterator[R]:
        return _each_item(self, pager)


async def _each_item(client: BaseClient, pager: Pager[R]) -> AsyncIterator[R]:
    cursor = None
    while True:
        page = await client._run(pager(cursor))
        for item in page.items:
            yield item
        if (cursor := page.cursor) is None:
            return
