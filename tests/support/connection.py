"""A client that stays on one node, and has no retries and no tickets to hide that node's faults."""

import socket
import struct

from tao import Query, Unavailable
from tao.client.requests import calls
from tao.client.requests.steps import has_input
from tao.messages.public import Freshness, ReadRequest, WriteRequest
from tao.net.addresses import parse_address

# Far beyond a node's own deadline, so that only a node that has stopped answering reaches it.
TIMEOUT_S = 20


class NotSent(Unavailable):
    pass


class Connection:
    """Raises NotSent, or OSError if no answer came. The next call then reconnects."""

    def __init__(self, address):
        self.address = address
        self._socket = None

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.close()

    @property
    def connected(self):
        return self._socket is not None

    def write_batch(self, edges=(), objects=(), *, atomic=False):
        return self.call(
            calls.WRITE_ATOMIC if atomic else calls.WRITE_BATCH, WriteRequest(list(edges), list(objects))
        )

    def read_batch(
        self, queries: list[Query], *, atomic=False, strong=False, ticket=None, want_versions=None
    ):
        freshness = Freshness([ticket] if ticket else None, strong) if strong or ticket else None
        request = ReadRequest(queries, freshness, want_versions=want_versions)
        return self.call(calls.READ_ATOMIC if atomic else calls.READ_BATCH, request)

    def call(self, method, *args):
        if self._socket is not None and has_input(self._socket.fileno()):
            self.close()
            raise NotSent("the node has closed the connection")
        if self._socket is None:
            try:
                self._socket = socket.create_connection(parse_address(self.address), TIMEOUT_S)
            except OSError as error:
                raise NotSent(f"cannot connect: {error}") from None
        try:
            self._socket.sendall(method.encode(1, args))
            head = self._receive(4)
            reply = head + self._receive(struct.unpack(">i", head)[0])
        except OSError:
            self.close()
            raise
        return method.decode(reply)

    def close(self):
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _receive(self, size):
        received = b""
        while len(received) < size:
            if not (chunk := self._socket.recv(size - len(received))):
                raise ConnectionError("the node closed the connection")
            received += chunk
        return received
