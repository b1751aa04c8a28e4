"""A connected socket, plain or TLS, that never blocks: what the kernel will not take yet is queued."""

import fcntl
import socket
import ssl
import termios
from array import array
from collections import deque
from contextlib import suppress

from follower.server.sockets.poller import Poller
from follower.server.sockets.readiness import READABLE, WRITABLE, Handler
from tao.model.limits import KIB
from tao.native import memory

_TLS_RECORD_BYTES = 16 * KIB
_MAX_SEND = 256 * KIB  # At one go, however fast the other end reads.


class Socket:
    """Its methods raise OSError once the connection is broken."""

    def __init__(self, connected: socket.socket, poller: Poller, on_events: Handler) -> None:
        self.unsent = 0
        self.is_reading = self.is_closed = False
        self._socket = connected
        self._descriptor = connected.fileno()
        self._tls = connected if isinstance(connected, ssl.SSLSocket) else None
        self._poller = poller
        self._on_events: Handler | None = on_events
        self._queue: deque[bytearray] = deque()
        self._sent = 0  # Of the first in the queue.
        self._events = 0

    def set_reading(self, is_reading: bool) -> None:
        self.is_reading = is_reading
        self._watch()

    def receive(self, buffer: bytearray) -> int:
        """How many bytes came: 0 at the end, and -1 if there are none yet."""
        if self._tls is None:
            return memory.receive(self._descriptor, buffer, 0, len(buffer))
        size = 0
        # Only whole records, since the poller cannot see what is left inside the library.
        with suppress(ssl.SSLWantReadError, ssl.SSLWantWriteError), memoryview(buffer) as room:
            while size + _TLS_RECORD_BYTES <= len(buffer):
                more = self._tls.recv_into(room[size:])
                if not more:
                    return size
                size += more
        return size or -1

    def unread(self) -> int:
        """How many bytes wait in the kernel."""
        count = array("i", [0])
        with suppress(OSError):
            fcntl.ioctl(self._descriptor, termios.FIONREAD, count)
        return count[0]

    def send(self, buffer: bytearray, size: int) -> None:
        sent = 0 if self.unsent else self._send_some(buffer, 0, size)
        if sent < size:
            self._enqueue(buffer[sent:size])

    def send_whole(self, buffer: bytearray) -> None:
        """Keeps the buffer, where `send` would copy it."""
        self._enqueue(buffer)
        self.flush()

    def flush(self) -> None:
        budget = _MAX_SEND
        while self._queue and budget > 0:
            first = self._queue[0]
            sent = self._send_some(first, self._sent, len(first) - self._sent)
            self.unsent -= sent
            self._sent += sent
            budget -= sent
            if self._sent < len(first):
                break
            self._queue.popleft()
            self._sent = 0
        self._watch()

    def end_sending(self) -> None:
        if self._tls is None:
            self._socket.shutdown(socket.SHUT_WR)
        else:
            with suppress(OSError, ValueError):
                self._tls.unwrap()  # Says that nothing was cut off. Its answer is not waited for.

    def close(self) -> None:
        if self._tls is not None and not self.unsent:
            self.end_sending()
        self._queue.clear()
        self.unsent = 0
        self.is_closed = True
        self._watch()
        self._on_events = None
        self._socket.close()

    def _enqueue(self, buffer: bytearray) -> None:
        self._queue.append(buffer)
        self.unsent += len(buffer)
        self._watch()

    def _send_some(self, buffer: bytearray, at: int, size: int) -> int:
        size = min(size, _MAX_SEND)
        if self._tls is None:
            return max(0, memory.send(self._descriptor, buffer, at, size))
        sent = 0
        with suppress(ssl.SSLWantReadError, ssl.SSLWantWriteError):
            while sent < size:
                sent += self._tls.send(buffer[at + sent : at + min(size, sent + _TLS_RECORD_BYTES)])
        return sent

    def _watch(self) -> None:
        events = (
            0 if self.is_closed else (READABLE if self.is_reading else 0) | (WRITABLE if self.unsent else 0)
        )
        if events != self._events and self._on_events is not None:
            self._events = events
            self._poller.watch(self._descriptor, events, self._on_events)
