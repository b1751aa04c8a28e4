"""A closed-loop load generator: one request in flight on each connection.

Requests and their right replies are encoded beforehand, so a request costs the generator two system
calls and a comparison of bytes, whichever protocol the server speaks.
"""

import itertools
import os
import select
import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

REPLY_TIMEOUT_S = 10


class WrongReply(Exception):
    pass


@dataclass(frozen=True)
class Target:
    name: str
    port: int
    pid: int
    exchanges: list[tuple[bytes, bytes]]  # (request, reply)


@dataclass(frozen=True)
class Round:
    per_cpu_second: float
    per_second: float
    p50_us: float
    p99_us: float
    # Shares of one core. A generator that is busier than the server is what limits the throughput.
    server_busy: float
    generator_busy: float


def cpu_seconds(pid: int) -> float:
    """User and system time of all of a process's threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def run_round(target: Target, connections: int, seconds: float, at_least: int = 0) -> Round:
    """Sends the target's requests in a cycle, for `seconds` and until `at_least` are answered."""
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_connection(("127.0.0.1", target.port)))
            for _ in range(connections)
        ]
        for each in sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        before = cpu_seconds(target.pid), time.process_time(), time.perf_counter()
        latencies = _drive(target, [each.fileno() for each in sockets], seconds, at_least)
        after = cpu_seconds(target.pid), time.process_time(), time.perf_counter()
    server, generator, elapsed = (end - start for start, end in zip(before, after, strict=True))
    latencies.sort()
    return Round(
        per_cpu_second=len(latencies) / server if server else float("nan"),
        per_second=len(latencies) / elapsed,
        p50_us=latencies[len(latencies) // 2] * 1e6,
        p99_us=latencies[len(latencies) * 99 // 100] * 1e6,
        server_busy=server / elapsed,
        generator_busy=generator / elapsed,
    )


def _drive(target: Target, descriptors: list[int], seconds: float, at_least: int) -> list[float]:
    clock, read, write = time.perf_counter, os.read, os.write
    next_exchange = itertools.cycle(target.exchanges).__next__
    poller = select.epoll()
    awaited: dict[int, tuple[bytes, float]] = {}
    latencies = []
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
                if now < end or len(latencies) < at_least:
                    request, reply = next_exchange()
                    awaited[descriptor] = reply, now
                    write(descriptor, request)
                else:
                    poller.unregister(descriptor)
                    del awaited[descriptor]
    return latencies
