"""Blocking sockets to one node, each with one call at a time.

A socket with a Python timeout polls before each send and receive. So that a short call takes two system
calls and not four, a plain socket is written to directly, and first waits for its reply under the kernel's
own timeout. That is kept brief, since it knows nothing of the call's deadline.

While a write that can be resent has no reply, its node is pinged on another connection. A slow node answers
that and is waited for, since giving up would put the write in doubt. A frozen node does not, and is left.
"""

import os
import socket
import struct
from contextlib import suppress
from math import inf
from queue import Empty, SimpleQueue
from time import monotonic

from tao.client.connections.credentials import ASK_FOR_IN_ORDER, Credentials
from tao.client.requests.attempts import Request
from tao.client.requests.calls import call_id, frame_end, not_a_reply
from tao.client.requests.clock import ConnectionClock
from tao.client.requests.retries import Lost
from tao.client.requests.steps import input_check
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


class BlockingConnection:
    def __init__(self, address: str, wait_s: float) -> None:
        self._timeout_s = max(wait_s, _TIMEOUT_SLACK_S)
        self.socket = socket.create_connection(parse_address(address), self._timeout_s)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.descriptor = self.socket.fileno()
        self.has_input = input_check(self.descriptor)
        self.clock: ConnectionClock | None = None
        self._received = bytearray(_KEPT_BYTES)
        self._filled = 0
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
        clock_ms = credentials.check_options_reply(self.exchange(ASK_FOR_IN_ORDER, deadline)).clock_ms
        self.clock = None if clock_ms is None else ConnectionClock(clock_ms)
        if credentials.authenticate_call is not None:
            credentials.check_authenticate_reply(self.exchange(credentials.authenticate_call, deadline))

    def would_wait(self, request: Request) -> bool:
        """Whether sending the request may have to wait for the node."""
        needs_clock = request.sends_write() and self.clock is not None and monotonic() >= self.clock.due_at
        return needs_clock or len(request.message) > _KEPT_BYTES

    def exchange(self, message: bytes, deadline: float) -> bytes:
        self.send(message, deadline)
        return self.reply_to(message, deadline)

    def reply_to(self, message: bytes, deadline: float) -> bytes:
        """After a TimeoutError it may be called again, and goes on where it was."""
        filled, end = self._filled, 0
        while not end:
            memory.reserve(self._received, filled + 1)
            size = self._receive(filled, deadline)
            if not size:
                raise ConnectionError("it closed the connection")
            filled = self._filled = filled + size
            end = frame_end(self._received, 0, filled)
        sent_id = call_id(message)
        if end != filled or 8 + len(sent_id) > end or not memory.matches(self._received, 8, sent_id):
            raise not_a_reply()
        reply = memory.to_bytes(self._received, 0, end)
        if len(self._received) > _KEPT_BYTES:
            self._received = bytearray(_KEPT_BYTES)
        return reply

    def send(self, message: bytes, deadline: float) -> None:
        self._filled = 0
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
        self._idle: list[BlockingConnection] = []
        self._closed = False
        self._pinged_at = -inf  # When the node last answered a ping.
        # A semaphore, several times cheaper than threading's.
        permits: SimpleQueue[None] = SimpleQueue()
        self._take_permit, self._return_permit = permits.get, permits.put
        for _ in range(size):
            permits.put(None)

    def send(self, request: Request, may_wait: bool) -> BlockingConnection | None:
        """Sends the request's message. `receive` or `abandon` must follow.

        Unless it `may_wait`, it gives None instead of waiting for a permit, a connection or its node.
        """
        try:
            self._take_permit(may_wait, request.wait_s / 2 if request.wait_s > 0 else 0.0)
        except Empty:
            if not may_wait:
                return None
            raise Overloaded(f"every connection to {self._address} is busy: raise pool_size") from None
        connection, sent, deadline = None, False, request.sent_at + request.wait_s
        try:
            connection = self._take_idle(request.sends_write())
            if not may_wait and (connection is None or connection.would_wait(request)):
                self._idle.extend([connection] if connection else [])
                self._return_permit(None)
                return None
            connection, message = connection or self._open(deadline), request.message
            if request.sends_write():
                self._renew_clock(connection, deadline)
                message = request.stamp(connection.clock)
                deadline = (
                    (request.sent_at + request.reply_by) / 2 if request.can_resend else request.reply_by
                )
            sent = True
            connection.send(message, deadline)
        except BaseException as error:
            raise self._lost(connection, error, sent) from None
        return connection

    def receive(self, connection: BlockingConnection, request: Request) -> bytes:
        try:
            if request.sends_write():
                reply = self._reply_to_write(connection, request.message, request)
            else:
                reply = connection.reply_to(request.message, request.sent_at + request.wait_s)
        except BaseException as error:  # KeyboardInterrupt too: the reply may still be on its way.
            raise self._lost(connection, error, True) from None
        self._idle.append(connection)
        self._return_permit(None)
        if self._closed:
            self._close_idle()
        return reply

    def abandon(self, connection: BlockingConnection | None) -> None:
        if connection is not None:
            connection.socket.close()
        self._return_permit(None)

    def _lost(self, connection: BlockingConnection | None, error: BaseException, sent: bool) -> BaseException:
        """The error to raise."""
        self.abandon(connection)
        if not isinstance(error, OSError):
            return error
        self._close_idle()  # Whatever broke this one has most likely broken them.
        return Lost(self._address, error, sent=sent)

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def _take_idle(self, is_write: bool) -> BlockingConnection | None:
        while (connection := self._pop_idle()) is not None:
            # A read can find out the hard way, and be repeated. A write would then be in doubt.
            if not (is_write and connection.has_input(0)):
                return connection
            connection.socket.close()
        return None

    def _open(self, deadline: float) -> BlockingConnection:
        connection = BlockingConnection(self._address, min(self._connect_s, deadline - monotonic()))
        try:
            connection.introduce(parse_address(self._address)[0], self._credentials, _halfway_to(deadline))
        except BaseException:
            connection.socket.close()
            raise
        return connection

    def _renew_clock(self, connection: BlockingConnection, deadline: float) -> None:
        clock = connection.clock
        if clock is not None and monotonic() >= clock.due_at:
            give_up_at = min(monotonic() + 2 * self._connect_s, _halfway_to(deadline))
            reply = connection.exchange(ASK_FOR_IN_ORDER, give_up_at)
            clock.renew(self._credentials.check_options_reply(reply).clock_ms)

    def _reply_to_write(self, connection: BlockingConnection, message: bytes, write: Request) -> bytes:
        while True:
            ping_at = monotonic() + self._connect_s
            if not write.can_resend or ping_at + self._connect_s >= write.reply_by:
                return connection.reply_to(message, write.reply_by)
            try:
                return connection.reply_to(message, ping_at)
            except TimeoutError:
                if not self._answers_ping() and not connection.has_input(0):
                    raise

    def _answers_ping(self) -> bool:
        """Writes that wait together share an answer."""
        if monotonic() - self._pinged_at > self._connect_s:
            try:
                self._open(monotonic() + 2 * self._connect_s).socket.close()
            except TimeoutError:
                return False
            except (OSError, TaoError):  # A node that is draining, or full, refuses but still answers.
                pass
            self._pinged_at = monotonic()
        return True

    def _pop_idle(self) -> BlockingConnection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _close_idle(self) -> None:
        while (connection := self._pop_idle()) is not None:
            connection.socket.close()


def _halfway_to(deadline: float) -> float:
    """Half of the time is left for another node, should this one be frozen."""
    return (monotonic() + deadline) / 2
