"""Sockets on the simulated network.

A node's port reads and writes descriptors in compiled code. So each of its connections is a real socket pair,
which moves bytes at once, and whose other half is fed from the network and emptied into it.
"""

import os
import socket
from collections import deque
from contextlib import suppress
from functools import partial

from tests.simulation.world.network import CLOSED

_NEVER_READABLE, _ = os.pipe()
_ALWAYS_READABLE = os.open(os.devnull, os.O_RDONLY)


def descriptor_of(end):
    """Good only for asking whether there is input."""
    return _ALWAYS_READABLE if end.received else _NEVER_READABLE


class ListeningSocket:
    """In place of `socket.create_server`."""

    def __init__(self, network, address, **_options):
        self.process = network.scheduler.process
        self._network = network
        self._address = address
        self._pending = deque()
        self._signal, self._signalled = socket.socketpair()  # One byte for each pending connection.
        self.fileno, self.setblocking = self._signalled.fileno, self._signalled.setblocking
        network.listeners[self.process.host] = self
        self.process.on_exit[self.close] = None

    def getsockname(self):
        return self._address

    def on_connection(self, end):
        self._pending.append((_Bridge(end), (end.peer.host, 1)))
        self._signal.send(b".")
        self.process.loop.wake()

    def accept(self):
        self._signalled.recv(1)
        bridge, address = self._pending.popleft()
        return bridge.inner, address

    def close(self):
        del self._network.listeners[self.process.host], self.process.on_exit[self.close]
        for bridge, _ in self._pending:
            bridge.close()
        self._signal.close()
        self._signalled.close()


class _Bridge:
    def __init__(self, end):
        self.inner, self._outer = socket.socketpair()
        self._outer.setblocking(False)
        self._end, self._loop = end, end.process.loop
        self._loop.add_reader(self._outer.fileno(), self._send)
        end.on_message, end.has_socket = self._receive, True
        end.process.on_exit[self.close] = None

    def close(self):
        if self.close not in self._end.process.on_exit:  # If it was never accepted, its port closes it too.
            return
        del self._end.process.on_exit[self.close]
        self._loop.remove_reader(self._outer.fileno())
        self._end.close()
        self._outer.close()

    def _receive(self, message):
        if message is CLOSED:
            self.close()
        else:
            with suppress(ConnectionError):
                self._outer.sendall(message)
        self._loop.wake()

    def _send(self):
        data = b""
        with suppress(ConnectionError):
            data = self._outer.recv(1 << 20)
        (partial(self._end.send, data) if data else self.close)()


class BlockingSocket:
    """In place of `socket.create_connection`."""

    def __init__(self, network, address, timeout):
        self._end = network.connect(address[0])
        self._timeout_s = timeout
        self._unread = b""
        self.close = self._end.close
        if not (self._end.opened.wait(timeout) and self._end.opened.value):
            self.close()
            raise ConnectionRefusedError("refused, or not answered")

    def fileno(self):
        return descriptor_of(self._end)

    def sendall(self, data):
        self._end.send(bytes(data))

    def recv(self, size):
        if not self._unread:
            if (message := self._end.receive(self._timeout_s)) is None:
                raise TimeoutError("timed out")
            self._unread = b"" if message is CLOSED else message
        data, self._unread = self._unread[:size], self._unread[size:]
        return data
