"""Carries out requests on blocking sockets, each with one call at a time.

A socket with a Python timeout polls before each send and receive. So that a short call takes two system
calls and not four, a plain socket is written to directly, and first waits for its reply under the kernel's
own timeout. That is kept brief, since it knows nothing of the call's deadline.
"""

import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from typing import Any

from tao.client.connections.credentials import ASK_FOR_IN_ORDER, Credentials, check_authenticate_reply
from tao.client.requests.attempts import Request
from tao.client.requests.calls import call_id, frame_end, not_a_reply
from tao.client.requests.retries import Lost
from tao.client.requests.state import ClientState
from tao.client.requests.steps import has_input
from tao.model.errors import Overloaded, TaoError
from tao.native import memory
from tao.net.addresses import parse_address

_KEPT_BYTES = 65_536
# An idle socket's send buffer takes this much without waiting.
_DIRECT_BYTES = 2048
_BRIEF_WAIT_S = 0.02
# Setting a socket's timeout is a system call, which is saved when it would change by less than this.
_TIMEOUT_SLACK_S = 0.002
_NO_TIMEOUT = -1.0


class _Connection:
    def __init__(self, address: str, wait_s: float) -> None:
        self._timeout_s = max(wait_s, _TIMEOUT_SLACK_S)
        self.socket = socket.create_connection(parse_address(address), self._timeout_s)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.descriptor = self.socket.fileno()
        self._received = bytearray(_KEPT_BYTES)
        self._is_plain = os.name == "posix"
        self._waits_briefly = False
        if memory.compiled():  # Uncompiled, frequent signals could prolong that wait for ever.
            with suppress(OSError):
                timeval = struct.pack("ll", 0, int(_BRIEF_WAIT_S * 1e6))
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeval)
                self._waits_briefly = True

    def introduce(self, host: str, credentials: Credentials, deadline: float) -> None:
        if credentials.tls is not None:
            self._wait_until(deadline)
            self.socket = credentials.tls.wrap_socket(self.socket, server_hostname=host)
            self._is_plain = self._waits_briefly = False
        credentials.check_options_reply(self.exchange(ASK_FOR_IN_ORDER, deadline))
        if credentials.authenticate_call is not None:
            check_authenticate_reply(self.exchange(credentials.authenticate_call, deadline))

    def exchange(self, message: bytes, deadline: float) -> bytes:
        self._send(message, deadline)
        filled = end = 0
        while not end:
            memory.reserve(self._received, filled + 1)
            size = self._receive(filled, deadline)
            if not size:
                raise ConnectionError("it closed the connection")
            filled += size
            end = frame_end(self._received, 0, filled)
        sent_id = call_id(message)
        if end != filled or 8 + len(sent_id) > end or not memory.matches(self._received, 8, sent_id):
            raise not_a_reply()
        reply = memory.to_bytes(self._received, 0, end)
        if len(self._received) > _KEPT_BYTES:
            self._received = bytearray(_KEPT_BYTES)
        return reply

    def _send(self, message: bytes, deadline: float) -> None:
        try:
            sent = (
                os.write(self.descriptor, message) if self._is_plain and len(message) <= _DIRECT_BYTES else 0
            )
        except BlockingIOError:
            sent = 0
        if sent < len(message):
            self._wait_until(deadline)
            self.socket.sendall(memoryview(message)[sent:])

    def _receive(self, at: int, deadline: float) -> int:
        now = monotonic()
        if self._waits_briefly and deadline - now > 2 * _BRIEF_WAIT_S:
            if self._timeout_s != _NO_TIMEOUT:
                self._timeout_s = _NO_TIMEOUT
                self.socket.settimeout(None)
            size = memory.receive_blocking(self.descriptor, self._received, at, len(self._received) - at)
            if size >= 0:
                return size
        self._wait_until(deadline)
        with memoryview(self._received)[at:] as room:
            return self.socket.recv_into(room)

    def _wait_until(self, deadline: float) -> None:
        left_s = deadline - monotonic()
        if left_s <= 0:
            raise TimeoutError
        if abs(left_s - self._timeout_s) > _TIMEOUT_SLACK_S:
            self._timeout_s = left_s
            self.socket.settimeout(left_s)


class Pool:
    """Connections to one node. Each returns to the pool only with its call's reply."""

    def __init__(self, address: str, size: int, connect_s: float, credentials: Credentials) -> None:
        self._credentials = credentials
        self._address = address
        self._connect_s = connect_s
        self._idle: list[_Connection] = []
        self._closed = False
        # A semaphore, several times cheaper than threading's.
        permits: SimpleQueue[None] = SimpleQueue()
        self._take_permit, self._return_permit = permits.get, permits.put
        for _ in range(size):
            permits.put(None)

    def exchange(self, message: bytes, wait_s: float, deadline: float, is_write: bool) -> bytes:
        try:
            self._take_permit(True, wait_s / 2 if wait_s > 0 else 0.0)
        except Empty:
            raise Overloaded(f"every connection to {self._address} is busy: raise pool_size") from None
        connection = None
        try:
            connection = self._take(is_write, deadline)
            reply = connection.exchange(message, deadline)
        except BaseException as error:  # KeyboardInterrupt too: the reply may still be on its way.
            if connection is not None:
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
            self._return_permit(None)

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def _take(self, is_write: bool, deadline: float) -> _Connection:
        while (connection := self._pop_idle()) is not None:
            # A read can find out the hard way, and be repeated. A write cannot.
            if not (is_write and has_input(connection.descriptor)):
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
        while (connection := self._pop_idle()) is not None:
            connection.socket.close()


def perform(
    request: Request, state: ClientState, pools: dict[str, Pool], new_pool: Callable[[str], Pool]
) -> Any:
    while True:
        address = request.prepare(state)
        pool = pools.get(address) or new_pool(address)
        deadline = request.sent_at + request.wait_s
        try:
            reply = pool.exchange(request.message, request.wait_s, deadline, request.sends_write())
        except (Lost, TaoError) as error:
            request.fail(error)
        else:
            if request.accept(reply):
                return request.result
        if request.pause_s:
            sleep(request.pause_s)
