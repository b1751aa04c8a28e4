"""The blocking client: carries out the shared logic's steps on pooled sockets."""

import os
import socket
from collections.abc import Iterator
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from typing import Self, TypeVar

from tao.addresses import parse_address
from tao.client.base import Blocking, Pager
from tao.client.credentials import Credentials, check_welcome
from tao.client.methods import Methods
from tao.client.steps import Lost, Steps, has_input, is_whole_reply
from tao.errors import Overloaded, TaoError

R = TypeVar("R")

_READ_SIZE = 65_536
# Setting a socket's timeout is a system call, which is saved when it would change by less than this.
_TIMEOUT_SLACK_S = 0.002


class _Connection:
    def __init__(self, address: str, wait_s: float) -> None:
        self._timeout_s = max(wait_s, _TIMEOUT_SLACK_S)
        self.socket = socket.create_connection(parse_address(address), self._timeout_s)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # A socket with a timeout polls before it sends. Writing to its descriptor saves that system call.
        self._is_plain = os.name == "posix"

    def introduce(self, host: str, credentials: Credentials, deadline: float) -> None:
        if credentials.tls is not None:
            self._wait_until(deadline)
            self.socket = credentials.tls.wrap_socket(self.socket, server_hostname=host)
            self._is_plain = False
        if credentials.greeting is not None:
            check_welcome(self.exchange(credentials.greeting, deadline))

    def exchange(self, request: bytes, deadline: float) -> bytes:
        try:
            sent = os.write(self.socket.fileno(), request) if self._is_plain else 0
        except BlockingIOError:
            sent = 0
        if sent < len(request):
            self._wait_until(deadline)
            self.socket.sendall(memoryview(request)[sent:])
        first = self._receive(deadline)
        if is_whole_reply(first, request):
            return first
        received = bytearray(first)
        while not is_whole_reply(received, request):
            received += self._receive(deadline)
        return bytes(received)

    def _receive(self, deadline: float) -> bytes:
        self._wait_until(deadline)
        if chunk := self.socket.recv(_READ_SIZE):
            return chunk
        raise ConnectionError("it closed the connection")

    def _wait_until(self, deadline: float) -> None:
        left_s = deadline - monotonic()
        if left_s <= 0:
            raise TimeoutError
        if abs(left_s - self._timeout_s) > _TIMEOUT_SLACK_S:
            self._timeout_s = left_s
            self.socket.settimeout(left_s)


class _Pool:
    """Connections to one node. Each carries one call at a time, and returns only with that call's reply."""

    def __init__(self, address: str, size: int, connect_s: float, credentials: Credentials) -> None:
        self._credentials = credentials
        self._address = address
        self._connect_s = connect_s
        self._idle: list[_Connection] = []
        self._closed = False
        # A semaphore, several times cheaper than threading's.
        self._permits: SimpleQueue[None] = SimpleQueue()
        for _ in range(size):
            self._permits.put(None)

    def exchange(self, request: bytes, wait_s: float, is_write: bool) -> bytes:
        deadline = monotonic() + wait_s
        try:
            self._permits.get(True, wait_s / 2 if wait_s > 0 else 0)
        except Empty:
            raise Overloaded(f"every connection to {self._address} is busy: raise pool_size") from None
        connection = None
        try:
            connection = self._take(is_write, deadline)
            reply = connection.exchange(request, deadline)
        except BaseException as error:  # KeyboardInterrupt too: the reply may still be on its way.
            if connection:
                connection.socket.close()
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
            self._permits.put(None)

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def _take(self, is_write: bool, deadline: float) -> _Connection:
        while connection := self._pop_idle():
            # A read can find out the hard way, and be repeated. A write cannot.
            if not (is_write and has_input(connection.socket.fileno())):
                return connection
            connection.socket.close()
        connection = _Connection(self._address, min(self._connect_s, deadline - monotonic()))
        try:
            # Half of the time is left for another node, should this one be frozen.
            halfway = (monotonic() + deadline) / 2
            connection.introduce(parse_address(self._address)[0], self._credentials, halfway)
        except BaseException:
            connection.socket.close()
            raise
        return connection

    def _pop_idle(self) -> _Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _close_idle(self) -> None:
        while connection := self._pop_idle():
            connection.socket.close()


class Client(Methods, Blocking):
    """A client for a tao cluster. Make one, and share it between threads; it survives a fork."""

    _pools: dict[str, _Pool]

    def close(self) -> None:
        """Calls in flight finish first; later ones raise RuntimeError."""
        self._closed = True
        self._start_pools()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start_pools(self) -> None:
        old: dict[str, _Pool] = getattr(self, "_pools", {})
        self._pools = {}
        for pool in list(old.values()):
            pool.close()

    def _new_pool(self, address: str) -> _Pool:
        if self._closed:
            raise RuntimeError("the client is closed")
        for departed in set(self._pools).difference(self._session.router.nodes, [address]):
            if pool := self._pools.pop(departed, None):
                pool.close()
        pool = _Pool(address, self._pool_size, self._session.prompt_s, self._credentials)
        return self._pools.setdefault(address, pool)

    def _run(self, steps: Steps[R]) -> R:
        try:
            step = next(steps)
            while True:
                if not isinstance(step, tuple):
                    sleep(step)
                    step = next(steps)
                    continue
                address, request, wait_s, is_write = step
                pool = self._pools.get(address) or self._new_pool(address)
                try:
                    reply = pool.exchange(request, wait_s, is_write)
                except (Lost, TaoError) as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as done:
            result: R = done.value
            return result

    def _iterate(self, pager: Pager[R]) -> Iterator[R]:
        cursor = None
        while True:
            page = self._run(pager(cursor))
            yield from page.items
            if (cursor := page.cursor) is None:
                return
