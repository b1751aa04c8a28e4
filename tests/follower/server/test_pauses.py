"""A write that waited in a socket while its node was stopped is as old as that pause."""

import asyncio
import socket
import time
from time import monotonic

import pytest

from follower.server.sockets.pauses import LOOK_EVERY_S, PAUSE_S, PauseWatch
from tao.net.addresses import parse_address
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.examples import code_of
from tests.follower.server.serving import request, send_all
from tests.support.lab import TIMEOUT_S, until


def test_only_a_long_gap_is_a_pause_and_it_began_at_the_last_look():
    watch, pauses, now = PauseWatch(), [], monotonic()
    watch.look(now)
    watch.on_pause = pauses.append
    for after_s in (LOOK_EVERY_S, 2 * LOOK_EVERY_S, 3 * LOOK_EVERY_S + PAUSE_S, 4 * LOOK_EVERY_S + PAUSE_S):
        watch.look(now + after_s)
    assert pauses == [now + 2 * LOOK_EVERY_S]


async def test_backdating_fails_only_the_writes_that_were_waiting(lab):
    node = await lab.node()
    idle, client = await send_all(node, []), await send_all(node, [])
    for each in (idle, client):
        assert await each.call("getAssocCount", 1, 1) == 0
    calls = [("addAssoc", 1, 7, 1, b""), ("getAssocCount", 1, 7), ("addAssoc", 1, 8, 1, b"")]
    client.writer.write(b"".join(request(FRAMED_BINARY, *call) for call in calls))
    for connection in node.listener.open:
        connection.backdate(monotonic() - 2 * TIMEOUT_S)
    first, count, second = [(await client.receive())[1] for _ in calls]
    assert (code_of(first), count, code_of(second)) == ("UNAVAILABLE", 0, "UNAVAILABLE")
    for to_id, each in enumerate((idle, client), 2):
        assert await each.call("addAssoc", 1, 7, to_id, b"") is True
        each.writer.close()
    assert lab.rows("SELECT to_id FROM tao_edge ORDER BY to_id") == [(2,), (3,)]


@pytest.mark.parametrize("is_accepted", [True, False])
async def test_a_write_that_outwaited_its_time_during_a_pause_is_not_applied(lab, is_accepted):
    node = await lab.node(request_timeout_s=PAUSE_S)
    with socket.create_connection(parse_address(node.address), TIMEOUT_S) as link:
        if is_accepted:
            await until(lambda: node.listener.connections)
        link.sendall(request(FRAMED_BINARY, "addAssoc", 1, 7, 1, b""))
        time.sleep(PAUSE_S + LOOK_EVERY_S)  # This holds the node's event loop, and so is the pause.
        assert b"UNAVAILABLE: the write was not sent" in await asyncio.to_thread(link.recv, 1000)
    assert not lab.rows("SELECT * FROM tao_edge")
