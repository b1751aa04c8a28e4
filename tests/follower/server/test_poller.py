"""What one turn of the event loop serves."""

import asyncio
import socket
from collections import Counter
from contextlib import closing

from follower.server.sockets.poller import Poller
from follower.server.sockets.readiness import WRITABLE


def test_a_socket_that_can_always_send_more_is_served_once_a_turn():
    async def count_by_turn():
        served, turn, (ours, theirs) = Counter(), 0, socket.socketpair()
        with ours, theirs, closing(Poller()) as poller:
            poller.watch(ours.fileno(), WRITABLE, lambda _: served.update([turn]))
            while len(served) < 5:
                turn += 1
                await asyncio.sleep(0)
        return served

    assert set(asyncio.run(count_by_turn()).values()) == {1}
