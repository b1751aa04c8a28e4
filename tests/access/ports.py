"""A listener in this process with access rules and bounds, and no graph behind it."""

from contextlib import asynccontextmanager

from follower.crowd import Crowd
from follower.hits import Hits
from follower.listener import Listener

from follower.access import Access
from tao.catalog.tokens import TokenRecord, digest_of
from tao.errors import Conflict
from tao.limits import Limits, PortLimits
from tao.wire import messages as m
from tao.wire.framing import FRAMED_BINARY
from tao.wire.replies import METHODS
from tests.access.examples import code_of
from tests.wire.serving import Script, connect, fill, new_cache

REACHED = "CONFLICT"


def token(name, **limits):
    """Its secret is its name."""
    return TokenRecord(name, digest_of(name), **limits)


@asynccontextmanager
async def guarded(access=None, bounds=None, tls=None, limits=None, **handlers):
    """Lists (1, 1) and (2, 1) are cached. Any other call that is let through fails with REACHED."""
    limits, cache = limits or Limits(), new_cache()
    for assoc_type in (1, 2):
        fill(cache, assoc_type, 1, [7])
    script = Script(dict.fromkeys(METHODS, _reached) | handlers)
    listener = Listener(
        script, Hits(cache, limits), limits, access or Access(), Crowd(bounds or PortLimits()), tls=tls
    )
    listener.port = await listener.start("127.0.0.1", 0)
    listener.clients, listener.cache = [], cache
    try:
        yield listener
    finally:
        for client in listener.clients:
            client.writer.transport.abort()
        await listener.stop(0)


async def holder_of(name, listener, transport=FRAMED_BINARY):
    client = await connect(listener, transport)
    assert code_of(await client.call("authenticate", m.AuthenticateRequest(name))) is None
    return client


def _reached(_args):
    raise Conflict("the call reached its handler")
