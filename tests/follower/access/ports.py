"""A listener in this process with access rules and bounds, and no graph behind it."""

from follower.api.calls import CALLS, OtherCall
from tao.catalog.tokens import TokenRecord, digest_of
from tao.messages import public as m
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.examples import code_of
from tests.follower.server.serving import connect, fill, new_cache, reached, serving

REACHED = "CONFLICT"


def token(name, **limits):
    """Its secret is its name."""
    return TokenRecord(name, digest_of(name), **limits)


def guarded(access=None, **options):
    """Lists (1, 1) and (2, 1) are cached. Any other call that is let through fails with REACHED."""
    cache = new_cache()
    for assoc_type in (1, 2):
        fill(cache, assoc_type, 1, [7])
    others = {name: reached for name, row in CALLS.items() if isinstance(row, OtherCall)}
    return serving(cache=cache, access=access, **others | options)


async def holder_of(name, listener, transport=FRAMED_BINARY):
    client = await connect(listener, transport)
    assert code_of(await client.call("authenticate", m.AuthenticateRequest(name))) is None
    return client
