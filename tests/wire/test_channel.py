import asyncio
from contextlib import asynccontextmanager, closing

import pytest

from tao.messages import peer
from tao.messages import public as m
from tao.model.errors import Denied
from tao.model.limits import KIB, MIB
from tao.wire.channel import Channel, NoReply, NotSent
from tao.wire.codec.protocols import BINARY, MessageKind
from tao.wire.framing import frame
from tests.follower.server.serving import on_both_loops, serving, until
from tests.support import free_port


@asynccontextmanager
async def far_end(**options):
    """A channel, and the socket at its other end."""
    accepted = asyncio.Queue()
    with closing(
        await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
    ) as server:
        channel = await Channel.open(*server.sockets[0].getsockname(), 10, **options)
        reader, writer = await accepted.get()
        with closing(channel), closing(writer):
            yield channel, reader, writer


def ask(channel, timeout_s=60, data=None):
    name, args = (
        ("addAssoc", m.AddAssocArgs(1, 1, 1, data)) if data else ("getAssoc", m.GetAssocArgs(1, 1, 1))
    )
    return asyncio.create_task(channel.call(m.METHODS[name], args, timeout_s))


async def next_seqid(reader):
    size = int.from_bytes(await reader.readexactly(4))
    return BINARY.read_header(await reader.readexactly(size))[2]


def reply(seqid, value, name="getAssoc"):
    return frame(BINARY.encode_message(name, MessageKind.REPLY, seqid, m.GetAssocResult(value)))


@on_both_loops
async def test_replies_find_their_callers_in_the_order_of_arrival():
    async with far_end() as (channel, reader, writer):
        calls, woken = [ask(channel) for _ in range(4)], []
        for call in calls:
            call.add_done_callback(lambda done: woken.append(done.result().success))
        seqids = [await next_seqid(reader) for _ in calls]
        writer.write(b"".join(reply(seqids[index], index) for index in (2, 0, 3, 1)))
        assert [result.success for result in await asyncio.gather(*calls)] == [0, 1, 2, 3]
        assert woken == [2, 0, 3, 1]


@on_both_loops
async def test_a_late_reply_is_discarded():
    async with far_end() as (channel, reader, writer):
        with pytest.raises(NoReply) as raised:
            await ask(channel, timeout_s=0.01)
        assert raised.value.timed_out
        second = ask(channel)
        writer.write(reply(await next_seqid(reader), 1) + reply(await next_seqid(reader), 2))
        assert (await second).success == 2


@on_both_loops
async def test_a_lost_connection_tells_sent_from_unsent():
    async with far_end() as (channel, reader, writer):
        sent = ask(channel)
        await next_seqid(reader)
        writer.close()
        with pytest.raises(NoReply) as raised:
            await sent
        assert channel.closed and not raised.value.timed_out
        with pytest.raises(NotSent):
            await ask(channel)


@pytest.mark.parametrize(
    "answer",
    [
        lambda seqid: reply(seqid, None),
        lambda seqid: reply(seqid, 1, name="isAssoc"),
        lambda seqid: frame(BINARY.encode_exception("getAssoc", seqid, "no code")),
        lambda seqid: frame(
            BINARY.encode_message("getAssoc", MessageKind.REPLY, seqid, m.IsAssocResult(True))
        ),
        lambda seqid: frame(b"garbage"),
    ],
)
@on_both_loops
async def test_an_unusable_reply_leaves_the_outcome_unknown(answer):
    async with far_end() as (channel, reader, writer):
        call = ask(channel)
        writer.write(answer(await next_seqid(reader)))
        with pytest.raises(NoReply):
            await call


@on_both_loops
async def test_calls_and_sizes_are_bounded():
    async with far_end(max_calls=1, max_message=KIB) as (channel, reader, writer):
        with pytest.raises(NotSent, match="larger"):
            await ask(channel, data=bytes(KIB))
        first = ask(channel)
        with pytest.raises(NotSent, match="in flight"):
            await ask(channel)
        writer.write(reply(await next_seqid(reader), 1))
        assert (await first).success == 1


@on_both_loops
async def test_calls_held_back_by_a_stalled_peer_are_bounded_and_never_sent():
    async with far_end(max_message=33 * MIB) as (channel, _, _):
        sent = ask(channel, data=bytes(32 * MIB))
        await until(lambda: not channel.is_writable)
        with pytest.raises(NotSent, match="timed out"):
            await ask(channel, timeout_s=0.01)
        held = ask(channel, data=bytes(20 * MIB))
        with pytest.raises(NotSent, match="too many bytes"):
            await ask(channel, data=bytes(20 * MIB))
        channel.close()
        errors = await asyncio.gather(sent, held, return_exceptions=True)
        assert list(map(type, errors)) == [NoReply, NotSent]


@on_both_loops
async def test_a_refused_connection_is_not_sent():
    with pytest.raises(NotSent, match="cannot connect"):
        await Channel.open("127.0.0.1", free_port(), 10)


@on_both_loops
async def test_errors_from_a_listener():
    def deny(args):
        raise Denied("no")

    async with serving(getAssoc=deny) as listener:
        with closing(await Channel.open("127.0.0.1", listener.port, 10)) as channel:
            with pytest.raises(Denied, match="no"):
                await ask(channel)
            pull = peer.PeerPullArgs(peer.PullRequest(peer.Envelope(1, 1, 1)))
            assert (await channel.call(peer.METHODS["peerPull"], pull, 10)).error.code == m.ErrorCode.DENIED


@on_both_loops
async def test_a_call_and_a_reply_that_are_coded_in_steps_arrive_whole():
    fields = {f"f{number}": m.Value(integer=number) for number in range(50_000)} | {"": m.Value(flag=False)}
    found = m.GraphObject(1, 2, 3, 4, fields)
    writes = [m.ObjectWrite(m.ObjectAction.PUT, 1, 1, fields)]
    edges = [m.EdgeWrite(m.EdgeAction.PUT, 1, 1, to_id, bytes(99), hidden=True) for to_id in range(2000)]
    received = []

    def scan(args):
        return m.ScanReply(objects=[found, found], cursor=b"more")

    async with serving(writeBatch=received.append, scanObjects=scan) as listener:
        with closing(await Channel.open("127.0.0.1", listener.port, 10)) as channel:
            await channel.call(m.METHODS["writeBatch"], m.WriteBatchArgs(m.WriteRequest(edges, writes)), 60)
            assert received[0].request == m.WriteRequest(edges, writes)
            reply = await channel.call(m.METHODS["scanObjects"], m.ScanObjectsArgs(m.ScanRequest(1, 1)), 60)
            assert reply.success == scan(None)
