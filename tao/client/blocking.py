"""The blocking client."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, Self, TypeVar

from tao.client.connections.socket_pool import Pool, perform
from tao.client.methods.base import Blocking, Pager
from tao.client.methods.cluster import Methods
from tao.client.requests.attempts import Request
from tao.client.requests.retries import ClientClosed
from tao.client.requests.steps import Work

R = TypeVar("R")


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

    def _start_pools(self) -> None:
        self._pools = getattr(self, "_pools", {})  # Emptied in place, since calls in flight hold it.
        for address in list(self._pools):
            self._retire(address)

    def _retire(self, address: str) -> None:
        if pool := self._pools.pop(address, None):
            pool.close()

    def _new_pool(self, address: str) -> Pool:
        if self._closed:
            raise ClientClosed
        for departed in set(self._pools).difference(self._state.chooser.nodes, [address]):
            self._retire(departed)
        pool = Pool(address, self._pool_size, self._state.connect_timeout_s, self._credentials)
        return self._pools.setdefault(address, pool)

    def _run(self, work: Work[Any]) -> Any:
        if isinstance(work, Request):
            return perform(work, self._state, self._pools, self._new_pool)
        with closing(work):
            try:
                request = next(work)
                while True:
                    request = work.send(self._run(request))
            except StopIteration as done:
                return done.value

    def _iterate(self, pager: Pager[R]) -> Iterator[R]:
        cursor = None
        while True:
            page = self._run(pager(cursor))
            yield from page.items
            if (cursor := page.cursor) is None:
                return
