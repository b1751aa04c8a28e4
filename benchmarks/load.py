"""A closed-loop load generator: one request in flight on each connection.

Requests and their right replies are encoded beforehand, so a request costs the generator two system
calls and a comparison of bytes, whichever protocol the server speaks.
"""

import itertools
import os
import select
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.protocol.compact import TCompactProtocol
from thriftpy2.thrift import TMessageType
from thriftpy2.transport.memory import TMemoryBuffer

from benchmarks.figures import Round
from benchmarks.meters import WrongReply, cpu_seconds, round_of
from tests.support.raw import idl

REPLY_TIMEOUT_S = 10

Exchange = tuple[bytes, bytes]  # (request, reply)


@dataclass(frozen=True)
class Target:
    name: str
    port: int
    pids: Sequence[int]  # Every process that works on the server's side.
    exchanges: Sequence[Exchange]


def thrift_exchange(
    method: str, arguments: tuple, answer: object, *, compact: bool = False, framed: bool = True
) -> Exchange:
    """Encoded by thriftpy2, which shares no code with the server."""

    def encode(kind: int, body: object) -> bytes:
        buffer = TMemoryBuffer()
        protocol = (TCompactProtocol if compact else TBinaryProtocol)(buffer)
        protocol.write_message_begin(method, kind, 0)
        protocol.write_struct(body)
        message = buffer.getvalue()
        return struct.pack(">i", len(message)) + message if framed else message

    service = idl().Tao
    return (
        encode(TMessageType.CALL, getattr(service, f"{method}_args")(*arguments)),
        encode(TMessageType.REPLY, getattr(service, f"{method}_result")(success=answer)),
    )


def resp(value: bytes | int | list | None) -> bytes:
    """In Redis's protocol."""
    if value is None:
        return b"$-1\r\n"
    if isinstance(value, list):
        return b"*%d\r\n" % len(value) + b"".join(map(resp, value))
    return b":%d\r\n" % value if isinstance(value, int) else b"$%d\r\n%s\r\n" % (len(value), value)


def run_round(target: Target, connections: int, seconds: float = 0) -> Round:
    """Sends each of the target's requests, and goes on in a cycle until `seconds` have passed."""
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_connection(("127.0.0.1", target.port)))
            for _ in range(min(connections, len(target.exchanges)) if not seconds else connections)
        ]
        for each in sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        before = time.perf_counter(), cpu_seconds(target.pids), time.process_time()
        latencies = _drive(target, [each.fileno() for each in sockets], seconds)
        after = time.perf_counter(), cpu_seconds(target.pids), time.process_time()
    return round_of(latencies, *(end - start for start, end in zip(before, after, strict=True)))


def _drive(target: Target, descriptors: list[int], seconds: float) -> list[float]:
    clock, read, write = time.perf_counter, os.read, os.write
    next_exchange = itertools.cycle(target.exchanges).__next__
    poller = select.epoll()
    awaited: dict[int, tuple[bytes, float]] = {}
    latencies = []
    at_least = len(target.exchanges) - len(descriptors)
    end = clock() + seconds
    with poller:
        for descriptor in descriptors:
            poller.register(descriptor, select.EPOLLIN)
            request, reply = next_exchange()
            awaited[descriptor] = reply, clock()
            write(descriptor, request)
        while awaited:
            ready = poller.poll(REPLY_TIMEOUT_S, len(descriptors))
            if not ready:
                raise WrongReply(f"{target.name} stopped answering")
            for descriptor, _ in ready:
                reply, sent = awaited[descriptor]
                received = read(descriptor, 65536)
                if received != reply:
                    if not received or not reply.startswith(received):
                        raise WrongReply(f"{target.name} sent {received[:120]!r}, not {reply[:120]!r}")
                    awaited[descriptor] = reply[len(received) :], sent
                    continue
                now = clock()
                latencies.append(now - sent)
                if now < end or len(latencies) <= at_least:
                    request, reply = next_exchange()
                    awaited[descriptor] = reply, now
                    write(descriptor, request)
                else:
                    poller.unregister(descriptor)
                    del awaited[descriptor]
    return latencies
