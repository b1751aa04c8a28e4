"""Rounds of load from generator.c.

Requests and their right replies are encoded beforehand, so a request costs the generator two system
calls and a comparison of bytes, whichever protocol the server speaks.

The generator sends requests that are already encoded, and compares the bytes that come back. Against a
single server process, the generator and the server each have a core. The generator then polls, so that the
server does not pay for waking it.
"""

import functools
import hashlib
import os
import shutil
import socket
import struct
import subprocess
from array import array
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain, cycle, islice
from pathlib import Path

from benchmarks.figures import Round
from benchmarks.measuring.encoding import Exchange
from benchmarks.measuring.meters import WrongReply, cpu_seconds, round_of
from tests.support import ROOT

_SOURCE = Path(__file__).with_name("generator.c")
_WRONG_REPLY = 2  # The generator's exit status.
_GREETING_TIMEOUT_S = 10
_NUMBER = struct.Struct("I")


@dataclass(frozen=True)
class Target:
    name: str
    port: int
    pids: Sequence[int]  # Every process that works on the server's side.
    exchanges: Sequence[Exchange]
    authenticate_call: Exchange | None = None  # Made on each connection before the round is timed.
    # Each reply is a frame, and its exchange holds only how it starts. The frame's length is not compared.
    only_reply_starts: bool = False


def run_round(
    target: Target,
    connections: int,
    seconds: float = 0,
    depth: int = 1,
    around: AbstractContextManager | None = None,
    may_spin: bool = True,
) -> Round:
    """Sends each of the target's requests, and goes on in a cycle until `seconds` have passed.

    A connection sends `depth` requests in one write. A latency runs until the last of their replies.
    The load runs inside `around`, which is entered once the connections are open.
    """
    if target.only_reply_starts and depth > 1:
        raise ValueError("replies that are only partly known cannot be pipelined")
    program, batches = _generator(), _batches(target.exchanges, depth)
    script = _NUMBER.pack(len(batches)) + b"".join(_NUMBER.pack(len(part)) + part for part in chain(*batches))
    cores = sorted(os.sched_getaffinity(0))
    # A generator that spins takes a whole core, which a server of several processes would miss.
    spin = may_spin and len(target.pids) == 1 and len(cores) > 1
    with ExitStack() as stack:
        count = connections if seconds else min(connections, len(batches))
        sockets = [stack.enter_context(_connection(target)).fileno() for _ in range(count)]
        if spin:
            stack.enter_context(_pinned(target.pids[0], cores[-1]))
            stack.enter_context(_pinned(0, cores[0]))  # The generator inherits it.
        compared = "start" if target.only_reply_starts else "whole"
        command = [program, str(seconds), "spin" if spin else "sleep", compared, *map(str, sockets)]
        with around or nullcontext():
            before_s = cpu_seconds(target.pids)
            done = subprocess.run(command, input=script, capture_output=True, pass_fds=sockets)
            server_s = cpu_seconds(target.pids) - before_s
    if done.returncode == _WRONG_REPLY:
        raise WrongReply(f"{target.name} {done.stderr.decode()}")
    if done.returncode:
        raise RuntimeError(f"the load generator exited with {done.returncode}: {done.stderr.decode()}")
    elapsed_s, working_s, *latencies = array("d", done.stdout)
    return round_of(latencies, elapsed_s, server_s, working_s, depth)


def _batches(exchanges: Sequence[Exchange], depth: int) -> list[Exchange]:
    """The last one is filled up from the start."""
    endless = cycle(exchanges)
    groups = (zip(*islice(endless, depth), strict=True) for _ in range(0, len(exchanges), depth))
    return [(b"".join(requests), b"".join(replies)) for requests, replies in groups]


@contextmanager
def _connection(target: Target) -> Iterator[socket.socket]:
    with socket.create_connection(("127.0.0.1", target.port), _GREETING_TIMEOUT_S) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if target.authenticate_call:
            request, reply = target.authenticate_call
            link.sendall(request)
            while reply:
                received = link.recv(65536)
                if not received or not reply.startswith(received):
                    raise WrongReply(f"{target.name} sent {received[:120]!r}, not {reply[:120]!r}")
                reply = reply[len(received) :]
        link.setblocking(True)
        yield link


@contextmanager
def _pinned(pid: int, core: int) -> Iterator[None]:
    allowed = os.sched_getaffinity(pid)
    os.sched_setaffinity(pid, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(pid, allowed)


@functools.cache
def _generator() -> Path:
    program = ROOT / "build" / f"generator-{hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:12]}"
    if not program.exists():
        if not shutil.which("cc"):
            raise RuntimeError("the load generator is a C program, and there is no `cc`: install a compiler")
        program.parent.mkdir(exist_ok=True)
        unfinished = program.with_suffix(f".{os.getpid()}")  # Another run may be building it too.
        subprocess.run(["cc", "-O2", "-Wall", "-Wextra", "-o", unfinished, _SOURCE], check=True)
        unfinished.replace(program)
    return program
