"""A listener in this process whose calls a test scripts, and a raw client for it."""

import asyncio
import functools
from contextlib import asynccontextmanager
from dataclasses import replace

from follower.access.tokens import Access
from follower.api.calls import CALLS, Handlers, OtherCall, is_write
from follower.reads.atomic import AtomicReads
from follower.reads.misses import Reads
from follower.server.listener import Listener
from follower.server.sockets.connection_limits import ConnectionLimiter
from tao.cache.bounds import Bounds
from tao.cache.store import Cache
from tao.messages.peer import Fetch, Snapshot
from tao.model import packed
from tao.model.errors import Conflict
from tao.model.keys import list_key
from tao.model.limits import MIB, ConnectionLimits, Limits
from tao.net.addresses import parse_address
from tao.wire.codec.protocols import MessageKind
from tao.wire.framing import FRAMED_BINARY
from tao.wire.replies import METHODS
from tests.wire.apache import new_splitter

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import new_event_loop


def on_both_loops(test):
    """Runs an async test on asyncio's loop and on uvloop. What a callback raises fails it."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        errors = []
        for factory in (asyncio.new_event_loop, new_event_loop):
            with asyncio.Runner(loop_factory=factory) as runner:
                runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
                runner.run(asyncio.wait_for(test(*args, **kwargs), 30))
            assert not errors

    return run


async def until(condition):
    while not condition():
        await asyncio.sleep(0.001)


def new_cache():
    return Cache(64 * MIB, Bounds())


def fill(cache, assoc_type, from_id, to_ids, known=None):
    """Caches a list, or its first `known` edges. The times run down to 1."""
    count = len(to_ids)
    rows = [packed.Row(to_id, count - at, 0, at + 1, 1, 0, False, b"") for at, to_id in enumerate(to_ids)]
    snapshot = Snapshot(version=1, as_of=1, count=count, prefix=packed.pack(rows[:known]))
    cache.finish_fill(cache.begin_fill(Fetch(list_key(assoc_type, from_id))), snapshot)


def scripted(handlers, **options):
    """A listener on which these calls have these handlers."""
    calls = dict(CALLS)
    for name, handler in handlers.items():
        row = CALLS[name]
        kept = row if isinstance(row, OtherCall) else OtherCall(None, is_write(row))
        calls[name] = replace(kept, handler=lambda _on, args, _deadline, handler=handler: handler(args))
    listener = Listener(hot_reads_per_s=200, call_types=calls, **options)
    reads = Reads(options["cache"], _NoGraph(), 1, lambda: True, dict)
    listener.handlers = Handlers(
        AtomicReads(reads, _NoGraph(), _NoGraph()), *[_NoGraph()] * (len(Handlers._fields) - 1)
    )
    return listener


class _NoGraph:
    cluster_id = None

    def hello(self, session, _secret):
        session.is_peer = session.out_of_order = True
        return True

    def inverses(self):
        return {}

    def takes_one_step(self, _assoc_type):
        return True

    def __getattr__(self, _name):
        return reached


def reached(*_args, **_options):
    raise Conflict("the call reached its handler")


@asynccontextmanager
async def serving(limits=None, cache=None, access=None, bounds=None, tls=None, **handlers):
    """Any call that is neither a hit nor in `handlers` fails with CONFLICT."""
    limiter = ConnectionLimiter(bounds or ConnectionLimits())
    options = {"cache": cache or new_cache(), "access": access or Access(), "limiter": limiter, "tls": tls}
    listener = scripted(handlers, limits=limits or Limits(), **options)
    listener.port = await listener.start("127.0.0.1", 0)
    listener.clients = []
    try:
        yield listener
    finally:
        for client in listener.clients:
            client.writer.transport.abort()
        await listener.stop(0)


async def connect(listener, transport=FRAMED_BINARY):
    client = RawClient(*await asyncio.open_connection("127.0.0.1", listener.port), transport)
    listener.clients.append(client)
    return client


def request(transport, name, *args, seqid=1):
    record = METHODS[name].args(*args)
    return transport.wrap(transport.protocol.encode_message(name, MessageKind.CALL, seqid, record))


def parse_reply(protocol, message):
    """(sequence id, the value, or the declared error, or an application exception's text)"""
    name, kind, seqid, offset = protocol.read_header(message)
    if kind == MessageKind.EXCEPTION:
        return seqid, protocol.decode_exception(message, offset).message
    result = protocol.decode(METHODS[name].result, message, offset)
    return seqid, result.error or result.success


class RawClient:
    def __init__(self, reader, writer, transport):
        self.reader, self.writer, self.transport = reader, writer, transport
        self.splitter = new_splitter()

    def send(self, name, *args, seqid=1):
        self.writer.write(request(self.transport, name, *args, seqid=seqid))

    async def receive(self):
        """None once the connection is closed."""
        while (message := self.splitter.next_message()) is None:
            if not (data := await self.reader.read(MIB)):
                return None
            self.splitter.feed(data)
        return parse_reply(self.transport.protocol, message)

    async def call(self, name, *args):
        self.send(name, *args)
        return (await self.receive())[1]


async def send_all(node, calls):
    client = RawClient(*await asyncio.open_connection(*parse_address(node.address)), FRAMED_BINARY)
    client.writer.write(b"".join(request(FRAMED_BINARY, *call, seqid=n) for n, call in enumerate(calls)))
    return client


async def pipelined(node, calls):
    client = await send_all(node, calls)
    replies = [await client.receive() for _ in calls]
    client.writer.close()
    assert [seqid for seqid, _ in replies] == list(range(len(calls)))
    return [value for _, value in replies]
