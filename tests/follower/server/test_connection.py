import asyncio

import pytest

from follower.server.connection import MAX_READ_AHEAD
from tao.messages import peer
from tao.messages import public as m
from tao.model.errors import NotMine, Overloaded
from tao.model.limits import KIB, MIB, Limits
from tao.wire.framing import FRAMED_BINARY, TRANSPORTS
from tests.follower.server.serving import connect, fill, new_cache, on_both_loops, request, serving, until
from tests.wire import apache

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)
ENVELOPE = peer.Envelope(1, 1, 1000)


class Gate:
    """A handler whose calls wait until it is opened."""

    def __init__(self):
        self.opened = asyncio.Event()
        self.started = self.finished = 0

    async def __call__(self, args):
        self.started += 1
        await self.opened.wait()
        self.finished += 1
        return True


def raising(error, later=False):
    def now(args):
        raise error

    async def coroutine(args):
        raise error

    return coroutine if later else now


@every_transport
@on_both_loops
async def test_neither_a_hit_nor_a_quick_call_overtakes_a_slow_one(transport):
    cache, gate = new_cache(), Gate()
    fill(cache, 1, 1, [7])
    async with serving(cache=cache, addAssoc=gate, getAssocCount=lambda _: gate.finished) as listener:
        client, other = await connect(listener, transport), await connect(listener, transport)
        assert await client.call("listAssoc", 1, 1, 0, 5) == [7]
        client.send("addAssoc", 1, 2, 3, b"", seqid=1)
        await until(lambda: gate.started)
        client.send("listAssoc", 1, 1, 0, 5, seqid=2)
        assert await other.call("listAssoc", 1, 1, 0, 5) == [7]
        client.send("getAssocCount", 1, 2, seqid=3)
        assert await other.call("getAssocCount", 1, 2) == 0
        gate.opened.set()
        assert [await client.receive() for _ in range(3)] == [(1, True), (2, [7]), (3, 1)]
        assert (listener.calls, listener.connections, cache.entries.hits) == (6, 2, 3)


@on_both_loops
async def test_bytes_inside_a_message_are_not_taken_for_a_request():
    cache = new_cache()
    fill(cache, 1, 1, [7])
    async with serving(cache=cache, addAssoc=lambda _: True) as listener:
        client, other = await connect(listener), await connect(listener)
        await client.call("getAssocCount", 1, 1)
        inner = request(FRAMED_BINARY, "getAssocCount", 1, 1, seqid=9)
        for part in request(FRAMED_BINARY, "addAssoc", 1, 1, 1, inner).partition(inner):
            client.writer.write(part)
            await other.call("getAssocCount", 1, 1)  # Lets the part arrive by itself.
        assert await client.receive() == (1, True)


@every_transport
@pytest.mark.parametrize("later", [False, True])
@on_both_loops
async def test_errors_take_each_methods_form_and_keep_the_connection(transport, later, caplog):
    busy, bug = raising(Overloaded("busy"), later), raising(KeyError("private"), later)
    handlers = {"isAssoc": busy, "readBatch": busy, "addAssoc": bug, "getAssoc": bug}
    handlers |= {"peerPull": raising(NotMine("moved", 12), later), "getAssocCount": lambda _: "many"}
    handlers |= {"invalid": raising(asyncio.CancelledError(), later=True)}
    async with serving(**handlers) as listener:
        client = await connect(listener, transport)
        assert await client.call("isAssoc", 1, 1, 1) == "OVERLOADED: busy"
        assert await client.call("readBatch", m.ReadRequest([])) == m.TaoError(m.ErrorCode.OVERLOADED, "busy")
        assert (await client.call("addAssoc", 1, 1, 1, b"")).startswith("OUTCOME_UNKNOWN: addAssoc")
        assert (await client.call("invalid", 1, 1)).startswith("OUTCOME_UNKNOWN")
        assert (await client.call("getAssocCount", 1, 1)).startswith("UNAVAILABLE")
        answer = await client.call("getAssoc", 1, 1, 1)
        assert answer.startswith("UNAVAILABLE") and "private" not in answer and "private" in caplog.text

        for name in ("nonsense", "peerPull"):  # With no arguments: DENIED comes before decoding.
            client.writer.write(transport.wrap(apache.encode(transport.protocol, [], (name, 1, 5))))
        assert await client.receive() == (5, "INVALID_ARGUMENT: unknown method 'nonsense'")
        assert (await client.receive())[1].code == m.ErrorCode.DENIED
        await client.call("peerHello", peer.Hello(""))
        moved = peer.PeerError(m.ErrorCode.UNAVAILABLE, "moved", 12)
        assert await client.call("peerPull", peer.PullRequest(ENVELOPE)) == moved


@on_both_loops
async def test_message_size_is_limited_both_ways_and_peers_get_more():
    handlers = {"getAssocData": lambda args: bytes(args.to_id), "addAssoc": lambda _: True}
    async with serving(Limits(max_message=KIB), **handlers) as listener:
        client, node = await connect(listener), await connect(listener)
        assert (await client.call("getAssocData", 1, 1, KIB)).startswith("INVALID_ARGUMENT: the reply")
        assert await client.call("getAssocData", 1, 1, 3) == bytes(3)
        assert "limit of 1024 bytes" in await client.call("addAssoc", 1, 1, 1, bytes(4 * MIB))
        assert await client.receive() is None

        await node.call("peerHello", peer.Hello(""))
        assert await node.call("getAssocData", 1, 1, 3 * KIB) == bytes(3 * KIB)
        assert await node.call("addAssoc", 1, 1, 1, bytes(3 * KIB)) is True
        assert "limit of 4096 bytes" in await node.call("addAssoc", 1, 1, 1, bytes(4 * KIB))


@on_both_loops
async def test_a_peers_calls_run_side_by_side_up_to_a_bound(monkeypatch):
    monkeypatch.setattr("follower.server.pipeline.MAX_CALLS", 3)
    gate = Gate()
    async with serving(invalid=gate, getAssocCount=lambda _: 4) as listener:
        node = await connect(listener)
        await node.call("peerHello", peer.Hello(""))
        node.send("invalid", 1, 1)
        assert await node.call("getAssocCount", 1, 1) == 4
        node.writer.write(request(FRAMED_BINARY, "invalid", 1, 1) * 9)
        await until(lambda: gate.started >= 3)
        await (await connect(listener)).call("getAssocCount", 1, 1)
        assert gate.started == 3
        gate.opened.set()
        assert [await node.receive() for _ in range(10)] == [(1, True)] * 10


@on_both_loops
async def test_a_half_closed_client_gets_its_replies():
    gate = Gate()
    async with serving(invalid=gate) as listener:
        client = await connect(listener)
        client.writer.write(request(FRAMED_BINARY, "invalid", 1, 1) * 2)
        client.writer.write_eof()
        await until(lambda: any(connection.at_eof for connection in listener.open))
        gate.opened.set()
        assert [await client.receive() for _ in range(3)] == [(1, True), (1, True), None]


@on_both_loops
async def test_a_call_outlives_its_connection():
    gate = Gate()
    async with serving(invalid=gate) as listener:
        (await connect(listener)).send("invalid", 1, 1)
        await until(lambda: gate.started)
        next(iter(listener.open)).abort()
        await until(lambda: not listener.connections)
        gate.opened.set()
        await until(lambda: gate.finished)


@on_both_loops
async def test_a_client_that_does_not_read_is_not_read_from():
    ran = []
    async with serving(
        getAssocData=lambda _: ran.append(1) or bytes(MIB), getAssocCount=lambda _: 0
    ) as listener:
        client = await connect(listener)
        client.writer.write(request(FRAMED_BINARY, "getAssocData", 1, 1, 1) * 100_000)
        await until(lambda: listener.calls)
        (connection,) = listener.open
        await until(lambda: not connection.socket.is_reading and connection.socket.unsent)
        assert await (await connect(listener)).call("getAssocCount", 1, 1) == 0
        assert len(ran) < 64
        assert connection.splitter.buffered() <= MAX_READ_AHEAD + 256 * KIB
        for _ in range(100):
            assert await client.receive() == (1, bytes(MIB))


@on_both_loops
async def test_a_long_pipeline_does_not_starve_others():
    async with serving(isAssoc=lambda _: True, getAssocCount=lambda _: listener.calls) as listener:
        greedy, other = await connect(listener), await connect(listener)
        # Few enough bytes to arrive in one read.
        greedy.writer.write(request(FRAMED_BINARY, "isAssoc", 1, 1, 1) * 4000)
        while (served := await other.call("getAssocCount", 1, 1)) < 50:
            pass
        assert served < 4000
        assert [await greedy.receive() for _ in range(4000)] == [(1, True)] * 4000


@on_both_loops
async def test_stopping_answers_calls_under_way_and_refuses_the_rest():
    gate = Gate()
    async with serving(invalid=gate) as listener:
        idle, busy = await connect(listener), await connect(listener)
        busy.writer.write(request(FRAMED_BINARY, "invalid", 1, 1) * 2)
        await until(lambda: gate.started)
        stopping = asyncio.create_task(listener.stop(60))
        assert await idle.receive() is None
        with pytest.raises(ConnectionError):
            await connect(listener)
        gate.opened.set()
        replies = [await busy.receive() for _ in range(3)]
        assert replies == [(1, True), (1, "UNAVAILABLE: the node is shutting down"), None]
        await stopping


@on_both_loops
async def test_stopping_does_not_wait_past_its_grace():
    gate = Gate()
    async with serving(invalid=gate) as listener:
        (await connect(listener)).send("invalid", 1, 1)
        await until(lambda: gate.started)
        await listener.stop(0.01)
        assert (listener.connections, listener.running) == (0, {})


@on_both_loops
async def test_a_taken_port_is_an_error():
    async with serving() as first:
        second = type(first)(first.cache, first.limits, 1)
        with pytest.raises(OSError, match="in use"):
            await second.start("127.0.0.1", first.port)


@on_both_loops
async def test_a_system_without_epoll_is_served_too():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("select.epoll", raising=False)
        async with serving(getAssocData=lambda _: bytes(8 * MIB)) as listener:
            assert await (await connect(listener)).call("getAssocData", 1, 1, 1) == bytes(8 * MIB)
