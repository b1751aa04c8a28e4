"""What clients can hold of a node, with and without TLS."""

import asyncio
from time import monotonic
from types import SimpleNamespace

import pytest

from follower.access.tokens import Access
from tao.messages import peer
from tao.model.limits import KIB, MIB, ConnectionLimits
from tao.net.tls import peer_tls, server_tls
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.certificates import issue
from tests.follower.access.examples import code_of
from tests.follower.access.ports import REACHED, guarded, holder_of, token
from tests.follower.server.serving import RawClient, connect, on_both_loops, request, until


@pytest.fixture(params=["plain", "tls"])
def link(request, tmp_path):
    settings = SimpleNamespace(tls=True, **issue(tmp_path)._asdict())
    server, client = (server_tls(settings), peer_tls(settings)) if request.param == "tls" else (None, None)

    async def dial(listener):
        streams = await asyncio.open_connection("127.0.0.1", listener.port, ssl=client)
        listener.clients.append(RawClient(*streams, FRAMED_BINARY))
        return listener.clients[-1]

    return SimpleNamespace(tls=server, dial=dial)


def dropped(listener):
    return dict(+listener.limiter.dropped)


def sweep_at(listener, *seconds):
    began = monotonic()
    for second in seconds:
        listener.limiter.sweep(listener.open, began + second)


@on_both_loops
async def test_a_full_node_says_so_and_still_lets_other_nodes_in():
    async with guarded(bounds=ConnectionLimits(max_connections=2, max_waiting=2)) as listener:
        first, second, *waiting = [await connect(listener) for _ in range(4)]
        assert [await client.call("getAssocCount", 1, 1) for client in (first, second)] == [1, 1]
        for client in waiting * 2:
            assert "OVERLOADED: the node has max_connections (2)" in await client.call("getAssocCount", 1, 1)
        node = await connect(listener)
        await node.call("peerHello", peer.Hello(""))
        assert await node.call("getAssocCount", 1, 1) == 1
        assert await waiting[0].receive() is None and dropped(listener) == {"full": 1}
        first.writer.close()
        await until(lambda: listener.connections == 3)
        assert code_of(await waiting[1].call("getAssocCount", 1, 2)) == REACHED


@on_both_loops
async def test_only_connections_that_are_stuck_are_dropped(link):
    async with guarded(tls=link.tls, getAssocData=lambda _: bytes(15 * MIB)) as listener:
        idle, busy, half, deaf = [await link.dial(listener) for _ in range(4)]
        count = request(FRAMED_BINARY, "getAssocCount", 1, 1)
        half.writer.write(count[:20])
        busy.writer.write(count[:20])
        deaf.writer.transport.pause_reading()
        deaf.send("getAssocData", 1, 1, 1)
        await until(lambda: sum(connection.stall() is not None for connection in listener.open) == 3)
        sweep_at(listener, 0, 29)
        assert not dropped(listener)
        # Both have sent part of a request all along, but only one has finished any.
        half.writer.write(count[20:21])
        busy.writer.write(count[20:] + count[:20])
        assert await busy.receive() == (1, 1)
        sweep_at(listener, 31)
        assert listener.limiter.dropped["half_sent"] == 1
        busy.writer.write(count[20:])
        assert await busy.receive() == (1, 1)
        sweep_at(listener, 100, 200)
        assert dropped(listener) == {"half_sent": 1, "unread": 1}
        await until(lambda: listener.connections == 2)
        assert await idle.call("getAssocCount", 1, 1) == 1
        assert listener.limiter.buffered == 0


@on_both_loops
async def test_large_replies_arrive_whole_and_in_order_even_while_stopping(link):
    async with guarded(tls=link.tls, getAssocData=lambda args: bytes([args.to_id]) * 3 * MIB) as listener:
        client = await link.dial(listener)
        for number in range(4):
            client.send("getAssocData", 1, 1, number, seqid=number)
            client.send("getAssocCount", 1, 1)
        for number in range(4):
            assert await client.receive() == (number, bytes([number]) * 3 * MIB)
            assert await client.receive() == (1, 1)
        client.send("getAssocData", 1, 1, 9)
        await until(lambda: listener.stats.calls["getAssocData"] == 5)
        stopping = asyncio.create_task(listener.stop(30))
        assert [await client.receive() for _ in range(2)] == [(1, b"\x09" * 3 * MIB), None]
        client.writer.close()
        await stopping


@on_both_loops
async def test_a_connection_must_present_its_token_in_time():
    async with guarded(Access([token("app")]), bounds=ConnectionLimits(stall_timeout_s=0.2)) as listener:
        client = await holder_of("app", listener)
        assert await (await connect(listener)).receive() is None
        assert await client.call("getAssocCount", 1, 1) == 1
        assert dropped(listener) == {"no_token": 1}


@pytest.mark.parametrize("hoard", ["requests", "replies"])
@on_both_loops
async def test_buffers_are_bounded_across_connections(link, hoard):
    bounds = ConnectionLimits(max_buffered=32 * MIB)
    async with guarded(bounds=bounds, tls=link.tls, getAssocData=lambda _: bytes(15 * MIB)) as listener:
        for _ in range(6):
            hoarder = await link.dial(listener)
            if hoard == "requests":
                hoarder.writer.write(request(FRAMED_BINARY, "addAssoc", 1, 1, 1, bytes(10 * MIB))[:-1])
            else:
                hoarder.writer.transport.pause_reading()
                hoarder.send("getAssocData", 1, 1, 1)
        await until(lambda: listener.limiter.dropped["buffers"] >= 3 and listener.connections <= 3)
        assert listener.limiter.buffered <= bounds.max_buffered
        client = await link.dial(listener)
        assert code_of(await client.call("addAssoc", 1, 1, 1, bytes(MIB))) == REACHED


@on_both_loops
async def test_requests_under_way_are_bounded_in_bytes():
    release = asyncio.Event()

    async def slow(_args):
        return await release.wait()

    async with guarded(bounds=ConnectionLimits(max_buffered=400 * KIB), addAssoc=slow) as listener:
        first, second, third = [await connect(listener) for _ in range(3)]
        for client in (first, second):
            client.send("addAssoc", 1, 1, 1, bytes(60 * KIB))
        await until(lambda: len(listener.running) == 2)
        assert code_of(await third.call("addAssoc", 1, 1, 1, b"")) == "OVERLOADED"
        assert await third.call("getAssocCount", 1, 1) == 1
        release.set()
        assert [await client.receive() for client in (first, second)] == [(1, True)] * 2
        assert await third.call("addAssoc", 1, 1, 1, b"") is True
        assert listener.running_bytes == 0
