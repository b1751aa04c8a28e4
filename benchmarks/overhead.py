"""What metrics and access control add to a hit: `python -m benchmarks.overhead`.

The differences are far below the noise of a run over sockets. So each is timed with no socket, in
alternating rounds, and set against the CPU that a real node spends on a hit in the same run.
"""

import asyncio
import os
import socket
import tempfile
from contextlib import ExitStack
from math import inf
from pathlib import Path
from time import thread_time
from timeit import repeat
from unittest.mock import Mock, patch

from follower.connection import Connection
from follower.hits import Hits
from follower.port import Port

from follower.access import Access
from tao.catalog.setup import init_cluster
from tao.catalog.tokens import TokenRecord, digest_of
from tao.limits import Limits
from tao.wire.framing import FRAMED_BINARY
from tao.wire.messages import AuthenticateRequest
from tests.support import NodeProcess
from tests.wire.serving import fill, new_cache, request

HIT = request(FRAMED_BINARY, "getAssocCount", 1, 1)  # The cheapest call, where any cost shows most.
ROUNDS, CALLS = 200, 2510
SOCKETS, WAVES = 32, 5000


class Unmeasured(Connection):
    def data_received(self, data):
        answer_hit = self._answer_hit
        if answer_hit is not None and (reply := answer_hit(data)) is not None:
            self._socket.write(reply)
        else:
            super().data_received(data)


class NoSocket:
    write = len

    def __init__(self):
        self.get_extra_info = lambda name: Mock() if name == "socket" else None
        self.set_write_buffer_limits = self.is_closing = self.resume_reading = lambda *_: False


def receiver(kind, **limits):
    cache = new_cache()
    fill(cache, 1, 1, [7])
    access = Access([TokenRecord("app", digest_of("app"), **limits)])
    connection = kind(Port(None, Hits(cache, Limits()), Limits(), access), set())
    connection.connection_made(NoSocket())
    for message in (request(FRAMED_BINARY, "authenticate", AuthenticateRequest("app")), HIT):
        connection.data_received(message)
    assert cache.hits == 1
    return connection.data_received


async def added_s():
    receivers = {
        "bare": receiver(Unmeasured),
        "metrics, with a token": receiver(Connection),
        "the same, limited to types": receiver(Connection, types=frozenset({1, 2, 3})),
        "the same, limited in rate": receiver(Connection, rate_per_s=10**9),
    }
    best = dict.fromkeys(receivers, 1.0)
    for _ in range(ROUNDS):
        for name, receive in receivers.items():
            began = thread_time()
            for _ in range(CALLS):
                receive(HIT)
            best[name] = min(best[name], (thread_time() - began) / CALLS)
    # Even the bare one counts its calls by name and its hits, inside the fast path.
    setup = "from types import SimpleNamespace as N; calls = {'a': 999}; cache = N(hits=999)"
    counting = min(repeat("calls['a'] += 1; cache.hits += 1", setup, thread_time, ROUNDS, CALLS)) / CALLS
    bare = best.pop("bare") - counting
    return {name: seconds - bare for name, seconds in best.items()}


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def hit_s():
    with ExitStack() as stack:
        url = f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/tao.db"
        init_cluster(url)
        node = stack.enter_context(NodeProcess(url))
        links = [
            stack.enter_context(socket.create_connection((node.host, node.port))) for _ in range(SOCKETS)
        ]
        began = cpu_s(node.pid)
        for _ in range(WAVES):
            for link in links:
                link.sendall(HIT)
            for link in links:
                link.recv(4096)
        return (cpu_s(node.pid) - began) / (SOCKETS * WAVES)


if __name__ == "__main__":
    whole_s = hit_s()
    print(f"a node's CPU for one getAssocCount: {whole_s * 1e6:.1f} µs")
    with patch("follower.connection._TURN_S", inf):  # No loop is running to give a connection its next turn.
        added = asyncio.run(added_s())
    for label, seconds in added.items():
        print(f"{label}: {seconds * 1e6:.2f} µs, {seconds / whole_s:.1%}")
