"""The blocking client."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from inspect import isasyncgen, iscoroutine, isgenerator
from threading import Event
from time import sleep
from typing import Any, Self, TypeVar

from tao.client.connections.blocking_calls import BlockingCall, finish_together
from tao.client.connections.socket_pool import Pool
from tao.client.methods.arguments import Opaque
from tao.client.methods.base import BaseClient, Blocking, Pager
from tao.client.methods.cluster import Methods
from tao.client.methods.feed import GraphChange, Part, Watch
from tao.client.methods.tracing import span_if_traced
from tao.client.requests.attempts import Request
from tao.client.requests.retries import ClientClosed
from tao.client.requests.routing import DETOUR
from tao.client.requests.steps import Work
from tao.client.transactions.commit import TransactionCall
from tao.client.transactions.handle import TransactionMethods
from tao.model.errors import InvalidArgument, TaoError

R = TypeVar("R")


class Transaction(TransactionMethods, Blocking):
    """What `Client.transaction` gives its function. It has the client's reads and writes, for one thread."""

    def _run(self, work: Work[Any]) -> Any:
        return self._client._run(self._attempt.steps(work))

    def _iterate(self, pager: Pager[R]) -> Iterator[R]:
        return _each_item(self, pager)


class Client(Methods, Blocking):
    """A client for a tao cluster. Make one, and share it between threads; it survives a fork."""

    _pools: dict[str, Pool]

    def close(self) -> None:
        """Calls in flight finish first; later ones raise RuntimeError."""
        self._closed = True
        self._start_pools()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def transaction(self, function: Callable[[Transaction], R]) -> R:
        """Calls `function(tx)`, commits its writes together, and returns its result.

        If anything that it read has changed, it is called again, until `timeout_s` ends with Conflict. So it
        should have no other effects. If it raises, nothing is written.
        """
        woken = Event()
        with span_if_traced("transaction"), closing(TransactionCall(self, function, woken.set)) as call:
            while True:
                try:
                    with call.attempt() as attempt:
                        result = _finished(function(Transaction(self, attempt)))
                except Exception as error:
                    if self._run(call.finish(error)):
                        raise
                else:
                    if self._run(call.finish(None)):
                        return result
                woken.wait(call.pause_s)
                woken.clear()

    def watch(
        self,
        assoc_types: Iterable[int] = (),
        object_types: Iterable[int] = (),
        after: Opaque = None,
        snapshot: bool = False,
        part: Part = None,
    ) -> Iterator[GraphChange]:
        """Every committed change to these types, without end, from this call on or from the cursor `after`.

        Without `after`, `snapshot` first gives every existing row as a PUT. Once it has begun, it outlasts
        any outage. It raises CursorExpired if it cannot go on without a gap.
        """
        watch = Watch(assoc_types, object_types, after, snapshot, part)
        return self._follow(watch, watch.take(self.watch_page(*watch.arguments())))

    def _follow(self, watch: Watch, changes: list[GraphChange]) -> Iterator[GraphChange]:
        while True:
            yield from changes
            try:
                changes = watch.take(self.watch_page(*watch.arguments(), wait_s=watch.wait_s))
            except TaoError as error:
                changes = []
                sleep(watch.pause_after(error))

    def _start_pools(self) -> None:
        self._pools = getattr(self, "_pools", {})  # Emptied in place, since calls in flight hold it.
        for address in list(self._pools):
            self._retire(address)

    def _after_fork(self) -> None:
        for pool in self._pools.values():
            pool.close_in_use()
        super()._after_fork()

    def _retire(self, address: str) -> None:
        if pool := self._pools.pop(address, None):
            pool.close()

    def _new_pool(self, name: str) -> Pool:
        if self._closed:
            raise ClientClosed
        for other in list(self._pools):
            if other != name and other.removeprefix(DETOUR) not in self._state.chooser.nodes:
                self._retire(other)
        pool = Pool(
            name.removeprefix(DETOUR), self._pool_size, self._state.connect_timeout_s, self._credentials
        )
        return self._pools.setdefault(name, pool)

    def _run(self, work: Work[Any] | list[Request]) -> Any:
        if isinstance(work, Request):
            return BlockingCall(work, self._state, self._pools, self._new_pool).finish()
        if isinstance(work, list):
            return finish_together(
                [BlockingCall(each, self._state, self._pools, self._new_pool) for each in work]
            )
        with closing(work):
            try:
                request = next(work)
                while True:
                    request = work.send(self._run(request))
            except StopIteration as done:
                return done.value

    def _iterate(self, pager: Pager[R]) -> Iterator[R]:
        return _each_item(self, pager)


def _each_item(client: BaseClient, pager: Pager[R]) -> Iterator[R]:
    cursor = None
    while True:
        page = client._run(pager(cursor))
        yield from page.items
        if (cursor := page.cursor) is None:
            return


def _finished(result: R) -> R:
    """Refuses the result of a function whose work has yet to be done."""
    if iscoroutine(result):
        result.close()
        raise InvalidArgument("Client.transaction takes a plain function: use AsyncClient for an async one")
    if isgenerator(result) or isasyncgen(result):
        raise InvalidArgument(
            "a transaction's function gave a generator, which would run too late: give a list"
        )
    return result
