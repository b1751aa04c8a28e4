"""AsyncClient's calls share a connection, and what happens to one of them happens to no other."""

import asyncio
import functools
import socket
from contextlib import closing

import pytest

import tao
from tao.client.connections import async_connection
from tao.client.connections.async_pool import AsyncPool
from tao.client.connections.credentials import Credentials
from tao.client.requests.calls import GET_ASSOC, WRITE_BATCH
from tao.client.writes.kinds import RoutedWrite
from tao.messages.public import AuthenticateReply, ConnectionOptions, WriteRequest
from tao.wire.codec.kinds import FRAMED
from tao.wire.replies import Call
from tests.client.scripted import HANG_UP, SILENCE, Raw, written
from tests.support import wait_until

HELD = 1000  # The node answers a read of a to_id from here up only when the test says so.
LONG_S = 60


@pytest.fixture(params=["asyncio", "uvloop"])
def run(request):
    return pytest.importorskip(request.param).run


def in_each_loop(test):
    """The test must take the `run` fixture."""

    @functools.wraps(test)
    def wrapper(**fixtures):
        fixtures["run"](test(**fixtures))

    return wrapper


@pytest.fixture
def node(fake):
    fake.always["getAssoc"] = lambda call: SILENCE if call.args.to_id >= HELD else call.args.to_id
    return fake


def client_of(*nodes, timeout_s=LONG_S, **options):
    return tao.AsyncClient([node.address for node in nodes], discover=False, timeout_s=timeout_s, **options)


def read(client, to_id):
    return asyncio.create_task(client.get_assoc(1, 2, to_id))


def pool_of(node, size=32):
    """Below the client, a test chooses each call's sequence id and timeout."""
    return closing(AsyncPool(node.address, size, LONG_S, Credentials.of(None, None)))


def ask(pool, seqid, to_id):
    async def exchange():
        return GET_ASSOC.decode(await pool.exchange(GET_ASSOC.encode(seqid, (1, 2, to_id)), LONG_S, None))

    return asyncio.create_task(exchange())


async def until(condition):
    return await asyncio.to_thread(wait_until, condition)


async def arrived(node, count):
    await until(lambda: len(node.calls()) >= count)
    return node.calls()


def answer(*calls):
    for call in calls:
        call.connection.sendall(call.reply(call.args.to_id if call.name == "getAssoc" else written()))


def is_closed(connection):
    return connection.fileno() == -1


@in_each_loop
async def test_hits_pass_calls_that_wait_and_replies_find_their_calls(run, node):
    async with client_of(node, pool_size=1) as client:
        waiting = [read(client, HELD + number) for number in range(200)]
        held = await arrived(node, 200)
        assert await client.get_assoc(1, 2, 3) == 3
        assert await client.add_assoc(1, 2, 3)
        answer(*reversed(held))
        assert await asyncio.gather(*waiting) == list(range(HELD, HELD + 200))
    assert len(node.connections) == 1
    assert [call.args.request for call in node.calls("setConnectionOptions")] == [ConnectionOptions(True)]


@in_each_loop
async def test_calls_of_one_turn_leave_in_one_write(run, node, monkeypatch):
    writes = []

    class Watched:
        def __init__(self, transport):
            self._transport = transport

        def __getattr__(self, name):
            return getattr(self._transport, name)

        def write(self, data):
            writes.append(data.count(b"getAssoc"))
            self._transport.write(data)

    made = async_connection.AsyncConnection.connection_made
    monkeypatch.setattr(
        async_connection.AsyncConnection, "connection_made", lambda self, each: made(self, Watched(each))
    )
    async with client_of(node) as client:
        for _ in range(2):  # While it connects, and afterwards.
            assert await asyncio.gather(*(read(client, to_id) for to_id in range(50))) == list(range(50))
    assert [count for count in writes if count] == [50, 50]


@in_each_loop
async def test_a_cancelled_call_leaves_the_others_and_its_reply_reaches_none(run, node):
    async with client_of(node) as client:
        cancelled, other = read(client, HELD), read(client, HELD + 1)
        first, second = await arrived(node, 2)
        cancelled.cancel()
        later = read(client, HELD + 2)
        answer(first, (await arrived(node, 3))[2], second)
        assert await asyncio.gather(other, later) == [HELD + 1, HELD + 2]
        assert cancelled.cancelled()
    assert len(node.connections) == 1


@in_each_loop
async def test_a_timeout_leaves_the_connection_and_the_other_calls(run, node):
    node.script["writeBatch"] = [SILENCE]
    async with client_of(node, timeout_s=1) as client:
        writing = asyncio.create_task(client.add_assoc(1, 2, 3))
        await arrived(node, 1)
        await until(lambda: len(node.calls("setConnectionOptions")) >= 2)  # A ping: some time has passed.
        other = read(client, HELD)
        write, held = await arrived(node, 2)
        with pytest.raises(tao.OutcomeUnknown, match="timed out"):
            await writing
        answer(write, held)
        assert await other == HELD
        assert await client.get_assoc(1, 2, 3) == 3
    assert (len(node.connections), len(node.calls("writeBatch"))) == (1, 1)


@in_each_loop
async def test_a_node_that_answers_other_calls_is_not_left_after_a_timeout(run, node, scripted):
    other = scripted()
    node.script["writeBatch"] = [SILENCE]
    async with client_of(node, other, timeout_s=1) as client:
        writing = asyncio.create_task(client.add_assoc(1, 2, 3))
        while not writing.done():
            await client.get_assoc(1, 2, 3)
        assert isinstance(writing.exception(), tao.OutcomeUnknown)
        assert await client.get_assoc(1, 2, 4) == 4
    assert other.connections == []


@in_each_loop
async def test_a_write_that_is_cancelled_before_it_leaves_is_not_sent(run, node):
    async with client_of(node) as client:
        await client.get_assoc(1, 2, 3)
        writing = asyncio.create_task(client.add_assoc(1, 2, 3))
        asyncio.get_running_loop().call_soon(writing.cancel)  # After its first step, and before the flush.
        await asyncio.wait([writing])
        assert await client.get_assoc(1, 2, 4) == 4
    assert (node.calls("writeBatch"), len(node.connections)) == ([], 1)


@in_each_loop
async def test_cancelling_the_call_that_began_to_connect_fails_no_other(run, node):
    node.script["setConnectionOptions"] = [SILENCE]
    async with client_of(node) as client:
        first, second = read(client, 3), read(client, 4)
        (asked,) = await until(lambda: node.calls("setConnectionOptions"))
        first.cancel()
        await asyncio.wait([first])
        asked.connection.sendall(asked.reply(asked.args.request))
        assert await second == 4
    assert ([call.args.to_id for call in node.calls()], len(node.connections)) == ([4], 1)


@pytest.mark.parametrize(
    "fault",
    [HANG_UP, Raw(b"HTTP/1.1 400 Bad Request\r\n"), "another id"],
    ids=["hang-up", "garbage", "another id"],
)
@pytest.mark.parametrize("can_resend", [False, True])
@in_each_loop
async def test_when_a_connection_breaks_its_calls_are_repeated_if_that_is_safe(run, node, fault, can_resend):
    def with_another_id(call):
        return Raw(call._replace(call=Call(call.name, 999, False, FRAMED, 0)).reply(0))

    node.clock_offset_ms = 0 if can_resend else None
    node.script["writeBatch"] = [SILENCE] * 3
    node.script["getAssoc"] = [0, SILENCE, with_another_id if fault == "another id" else fault]
    async with client_of(node) as client:
        await client.get_assoc(1, 2, 0)  # A node that has never answered is not tried again.
        writes = [asyncio.create_task(client.add_assoc(1, 2, to_id)) for to_id in range(3)]
        assert await asyncio.gather(read(client, 3), read(client, 4)) == [3, 4]
        outcomes = await asyncio.gather(*writes, return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [bool if can_resend else tao.OutcomeUnknown] * 3
    assert (len(node.calls("writeBatch")), len(node.connections)) == (6 if can_resend else 3, 2)


@pytest.mark.parametrize("pool_size", [1, 32])
@in_each_loop
async def test_a_dead_connection_is_replaced_though_no_caller_waits_for_its_timeout(run, node, pool_size):
    async with client_of(node, timeout_s=1, pool_size=pool_size) as client:
        await client.get_assoc(1, 2, 3)
        node.frozen = True
        impatient = read(client, 4)
        await arrived(node, 2)
        impatient.cancel()
        await until(lambda: is_closed(node.connections[0]))
        node.frozen = False
        assert await client.add_assoc(1, 2, 3)
    assert len(node.connections) == 2


@in_each_loop
async def test_a_silent_connection_takes_no_more_calls_but_still_gives_its_replies(run, node):
    node.script = {"setConnectionOptions": [ConnectionOptions(True), SILENCE], "writeBatch": [SILENCE]}
    async with client_of(node) as client:
        writing = asyncio.create_task(client.add_assoc(1, 2, 3))
        (write,) = await arrived(node, 1)
        reads = []
        while node.calls()[-1].connection is write.connection:  # Until the client has noticed.
            reads.append(read(client, HELD))
            await asyncio.sleep(0.1)
        for each in reads:
            each.cancel()
        assert await client.get_assoc(1, 2, 3) == 3
        assert node.calls()[-1].connection is not write.connection
        answer(write)
        assert await writing


@in_each_loop
async def test_a_full_connection_is_given_no_more_even_if_callers_have_left(run, node, monkeypatch):
    monkeypatch.setattr(async_connection, "MAX_CALLS", 4)
    async with client_of(node) as client:
        waiting = [read(client, HELD + number) for number in range(4)]
        held = await arrived(node, 4)
        for task in waiting[1:]:
            task.cancel()
        await asyncio.wait(waiting[1:])
        assert await client.get_assoc(1, 2, 3) == 3
        assert node.calls()[-1].connection is not held[0].connection
        waiting[0].cancel()  # Now nothing would ever free its room.
        await until(lambda: is_closed(held[0].connection))


@in_each_loop
async def test_calls_do_not_queue_behind_a_large_one(run, node):
    node.script["writeBatch"] = [SILENCE]
    async with client_of(node) as client:
        writing = asyncio.create_task(client.add_assoc(1, 2, 3, bytes(async_connection.MAX_BYTES)))
        assert await read(client, 3) == 3
        (write,) = await until(lambda: node.calls("writeBatch"))
        assert write.connection is not node.calls("getAssoc")[0].connection
        answer(write)
        assert await writing


@in_each_loop
async def test_a_write_that_finds_no_room_is_not_sent(run, node, monkeypatch):
    monkeypatch.setattr(async_connection, "MAX_CALLS", 2)
    with pool_of(node, size=2) as pool:
        await ask(pool, 1, 3)
        waiting = [ask(pool, 2 + number, HELD + number) for number in range(4)]
        _, *held = await arrived(node, 5)
        with pytest.raises(tao.Overloaded, match="pool_size"):
            batch = WriteRequest([], [])
            await pool.exchange(WRITE_BATCH.encode(9, (batch,)), 0.2, RoutedWrite(batch, False, None))
        answer(*held)
        assert await asyncio.gather(*waiting) == list(range(HELD, HELD + 4))
    assert (node.calls("writeBatch"), len(node.connections)) == ([], 2)


@in_each_loop
async def test_a_sequence_id_that_comes_round_again_gets_no_old_reply(run, node):
    with pool_of(node) as pool:
        abandoned = ask(pool, 7, HELD)
        await arrived(node, 1)
        abandoned.cancel()
        with pytest.raises(tao.Overloaded, match="sequence id"):  # The client then tries its next one.
            await ask(pool, 7, HELD + 1)
        again = ask(pool, 8, HELD + 1)
        answer(*await arrived(node, 2))
        assert await again == HELD + 1


@in_each_loop
async def test_replies_may_be_cut_anywhere(run, node):
    async with client_of(node) as client:
        waiting = [read(client, HELD + number) for number in range(3)]
        held = await arrived(node, 3)
        connection = held[0].connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"".join(call.reply(call.args.to_id) for call in held):
            connection.sendall(bytes([byte]))
            await asyncio.sleep(0)
        assert await asyncio.gather(*waiting) == [HELD, HELD + 1, HELD + 2]
    assert len(node.calls()) == 3


@in_each_loop
async def test_a_refused_token_fails_every_call_that_waited_for_the_connection(run, node):
    node.script["authenticate"] = [tao.Denied("no such token")]
    node.always["authenticate"] = AuthenticateReply("app", False)
    async with client_of(node, token="secret") as client:
        outcomes = await asyncio.gather(read(client, 3), client.add_assoc(1, 2, 3), return_exceptions=True)
        assert [str(outcome) for outcome in outcomes] == ["DENIED: no such token"] * 2
        assert await client.get_assoc(1, 2, 3) == 3
    assert [call.name for call in node.calls()] == ["authenticate", "authenticate", "getAssoc"]


@in_each_loop
async def test_closing_lets_calls_in_flight_finish(run, node):
    client = client_of(node)
    waiting, abandoned = read(client, HELD), read(client, HELD + 1)
    held, _ = await arrived(node, 2)
    abandoned.cancel()
    await client.close()
    answer(held)
    assert await waiting == HELD
    await until(lambda: is_closed(held.connection))
