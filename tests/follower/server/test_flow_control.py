"""What holds back one connection's calls ends when it should, and holds back nobody else's."""

import asyncio
import socket
import struct
from types import SimpleNamespace

from tao.messages import public as m
from tao.model.limits import KIB, MIB, ConnectionLimits, Limits
from tao.net.tls import server_tls
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.certificates import issue
from tests.follower.access.examples import code_of
from tests.follower.server.serving import connect, fill, new_cache, on_both_loops, request, serving, until
from tests.follower.server.test_connection import Gate

OUT_OF_ORDER = ("setConnectionOptions", m.ConnectionOptions(True))


def together(*calls):
    return b"".join(request(FRAMED_BINARY, *call) for call in calls)


@on_both_loops
async def test_calls_go_on_when_the_replies_that_held_them_back_leave_at_once():
    fill(cache := new_cache(), 1, 1, range(1000))
    pages = m.ReadRequest([m.Query(page=m.PageQuery(1, 1, 1000, ids_only=True))] * 70)  # Half a megabyte.
    async with serving(cache=cache) as listener:
        for count in range(2, 8):
            client = await connect(listener)
            options = ("setConnectionOptions", m.ConnectionOptions())  # Its reply holds back those after it.
            client.writer.write(together(options, *[("readBatch", pages)] * count))
            assert None not in [await client.receive() for _ in range(1 + count)]


@on_both_loops
async def test_a_heavy_read_and_what_follows_it_do_not_wait_for_a_slow_call():
    cache, gate = new_cache(), Gate()
    for from_id in range(600):
        fill(cache, 1, from_id, [1])
    pages = m.ReadRequest([m.Query(page=m.PageQuery(1, from_id, 10)) for from_id in range(600)])
    async with serving(cache=cache, invalid=gate, addAssoc=lambda _: True) as listener:
        client = await connect(listener)
        await client.call(*OUT_OF_ORDER)
        client.send("invalid", 1, -1, seqid=1)
        client.send("readBatch", pages, seqid=2)
        client.send("addAssoc", 1, -2, 1, b"", seqid=3)
        assert {(await client.receive())[0] for _ in range(2)} == {2, 3}
        gate.opened.set()
        assert await client.receive() == (1, True)


@on_both_loops
async def test_calls_that_wait_for_their_own_client_to_read_do_not_shut_others_out():
    gate, options = (
        Gate(),
        {"limits": Limits(max_message=4 * MIB), "bounds": ConnectionLimits(max_buffered=64 * MIB)},
    )
    handlers = {"invalid": gate, "getAssocData": lambda _: bytes(3 * MIB), "addAssoc": lambda _: True}
    calls = together(
        ("invalid", 1, 1), *[("getAssocData", 1, 1, 1)] * 4, ("addAssoc", 1, 1, 1, bytes(3500 * KIB))
    )
    async with serving(**options, **handlers) as listener:
        for _ in range(5):
            client = await connect(listener)
            client.writer.transport.pause_reading()
            client.writer.write(calls)
        await until(lambda: listener.calls == 30)
        gate.opened.set()
        await until(lambda: not listener.running and all(each.socket.unsent for each in listener.open))
        assert await (await connect(listener)).call("addAssoc", 1, 1, 1, b"") is True


@on_both_loops
async def test_the_reason_for_closing_is_the_last_reply_even_out_of_order():
    gate = Gate()
    async with serving(limits=Limits(max_message=MIB), invalid=gate) as listener:
        client = await connect(listener)
        await client.call(*OUT_OF_ORDER)
        client.send("invalid", 1, 1, seqid=1)
        client.send("addAssoc", 1, 1, 1, bytes(2 * MIB), seqid=2)
        await client.writer.drain()
        await until(lambda: not client.writer.transport.get_write_buffer_size() and gate.started)
        gate.opened.set()
        first, (seqid, refusal), end = [await client.receive() for _ in range(3)]
        assert (first, seqid, code_of(refusal), end) == ((1, True), 2, "INVALID_ARGUMENT", None)


@on_both_loops
async def test_a_reset_during_the_tls_handshake_raises_nothing(tmp_path):
    tls = server_tls(SimpleNamespace(tls=True, **issue(tmp_path)._asdict()))
    async with serving(tls=tls) as listener:
        with socket.create_connection(("127.0.0.1", listener.port)) as link:
            await until(lambda: listener.handshakes)
            link.send(b"\x16\x03\x01\x00\x50abc")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        await until(lambda: not listener.handshakes)


@on_both_loops
async def test_a_stopping_node_refuses_writes_until_its_clients_have_left():
    fill(cache := new_cache(), 1, 1, [1])
    async with serving(cache=cache) as listener:
        client = await connect(listener)
        assert await client.call("getAssocCount", 1, 1) == 1
        stopping = asyncio.create_task(listener.stop(30))
        await asyncio.sleep(0)
        client.writer.write(together(("getAssocCount", 1, 1), ("addAssoc", 1, 1, 1, b"")))
        assert [code_of((await client.receive())[1]) for _ in range(2)] == [None, "UNAVAILABLE"]
        assert await client.receive() is None
        await stopping
