"""One blocking socket to a node, which carries one call at a time.

A socket with a Python timeout polls before each send and receive. So that a short call takes two system
calls and not four, a plain socket is written to directly, and first waits for its reply under the kernel's
own timeout. That is kept brief, since it knows nothing of the call's deadline.
"""

import os
import socket
import struct
from time import monotonic

from tao.client.connections.credentials import ASK_FOR_IN_ORDER, Credentials
from tao.client.requests.attempts import Request
from tao.client.requests.calls import call_id, frame_end, not_a_reply
from tao.client.requests.clock import ConnectionClock
from tao.client.requests.steps import input_check
from tao.native import memory
from tao.net.dialing import timed_out
from tao.net.interruptions import is_from_signal_handler, is_interruption
from tao.net.keep_alive import keep_alive
from tao.net.resolver import Endpoint

_KEPT_BYTES = 65_536
# An idle socket's send buffer takes this much without waiting.
_DIRECT_BYTES = 2048
_BRIEF_WAIT_S = 0.02
# Setting a socket's timeout is a system call, which is saved when it would change by less than this.
_TIMEOUT_SLACK_S = 0.002
_NO_TIMEOUT = -1.0
# A socket's timeout may come this much before its deadline, by that slack or by a coarse clock.
_EARLY_S = 0.02


class BlockingConnection:
    def __init__(self, family: int) -> None:
        self.socket = socket.socket(family, socket.SOCK_STREAM)
        self.descriptor = self.socket.fileno()
        self.has_input = input_check(self.descriptor)
        self.clock: ConnectionClock | None = None
        self._timeout_s = _NO_TIMEOUT
        self._received = bytearray(_KEPT_BYTES)
        self._filled = 0
        self._is_plain = os.name == "posix"
        self._waits_briefly = False

    def close(self) -> None:
        self.descriptor = -1  # Its number may go to another file.
        self.socket.close()

    def connect(self, endpoint: Endpoint, deadline: float) -> None:
        self._wait_until(deadline)
        try:
            self.socket.connect(endpoint.address)
        except TimeoutError as error:
            raise _as_own(error, deadline) from error.__cause__
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        keep_alive(self.socket)
        if memory.compiled():  # Uncompiled, frequent signals could prolong that wait for ever.
            try:
                timeval = struct.pack("ll", 0, int(_BRIEF_WAIT_S * 1e6))
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeval)
                self._waits_briefly = True
            except OSError as error:
                if is_interruption(error):
                    raise

    def introduce(self, host: str, credentials: Credentials, deadline: float) -> None:
        if credentials.tls is not None:
            self._wait_until(deadline)
            try:
                self.socket = credentials.tls.wrap_socket(self.socket, server_hostname=host)
            except TimeoutError as error:
                raise _as_own(error, deadline) from error.__cause__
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
            try:
                self.socket.sendall(memoryview(message)[sent:])
            except TimeoutError as error:
                raise _as_own(error, deadline) from error.__cause__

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
        try:
            with memoryview(self._received)[at:] as room:
                return self.socket.recv_into(room)
        except TimeoutError as error:
            raise _as_own(error, deadline) from error.__cause__

    def _wait_until(self, deadline: float) -> None:
        left_s = deadline - monotonic()
        if left_s <= 0:
            raise timed_out()
        if abs(left_s - self._timeout_s) > _TIMEOUT_SLACK_S:
            self._timeout_s = left_s
            self.socket.settimeout(left_s)


def _as_own(error: TimeoutError, deadline: float) -> TimeoutError:
    """The error to raise. A timeout before the socket's time is up is the application's, and is kept."""
    is_due = monotonic() >= deadline - _EARLY_S
    return timed_out() if is_due and not is_from_signal_handler(error) else error
