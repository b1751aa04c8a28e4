"""Sends a large request. Replies are decoded afterwards, to leave the cores to the nodes."""

import socket
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measuring.encoding import Encoding
from benchmarks.measuring.meters import WrongReply
from benchmarks.parts.large.requests import LargeRequest
from tests.support import NodeProcess

TIMEOUT_S = 60

_LAST_SEQUENCE_ID = 0x7A6B5C4D


def send(node: NodeProcess, transport: Encoding, request: LargeRequest, encoded: bytes) -> list[bytes]:
    """What came back on each connection."""
    # An unframed reply does not say how long it is. The known reply to one more call marks its end.
    last_call, last_reply = transport.exchange("getAssocCount", (0, 0), 0, _LAST_SEQUENCE_ID)
    calls = encoded * request.repeats + last_call

    def converse(_: int) -> bytes:
        # A node stops reading a pipeline whose replies are not read, so a second thread sends.
        with (
            ThreadPoolExecutor(1) as sender,
            socket.create_connection((node.host, node.port), TIMEOUT_S) as link,
        ):
            sender.submit(link.sendall, calls)
            received = bytearray()
            while not received.endswith(last_reply):
                if not (more := link.recv(2**20)):
                    raise WrongReply(f"tao closed the connection after {bytes(received[-200:])!r}")
                received += more
        return bytes(received[: -len(last_reply)])

    with ThreadPoolExecutor(request.connections) as threads:
        return list(threads.map(converse, range(request.connections)))


def check(transport: Encoding, request: LargeRequest, received: bytes) -> None:
    answer, length = transport.decode(request.method, received)
    if not request.is_right(answer) or received != received[:length] * request.repeats:
        raise WrongReply(f"{request.method} gave a wrong answer, which begins {answer!r:.500}")
