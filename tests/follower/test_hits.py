from struct import unpack

import pytest
from follower.hits import Hits
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from follower import hits
from tao.keys import list_key
from tao.limits import Limits
from tao.wire.framing import TRANSPORTS, Splitter
from tao.wire.messages import METHODS
from tao.wire.protocols import MessageKind
from tao.wire.schema import Kind
from tests.wire import apache
from tests.wire.serving import fill, new_cache, request

pytestmark = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)

LIMITS = Limits(max_limit=20)
I32, I64 = apache.ints(Kind.I32), apache.ints(Kind.I64)
SMALL = st.integers(-1, 22) | st.integers(0, 5) | st.sampled_from([-(2**31), 2**31 - 1])


def by_the_general_codec(cache, transport, data):
    """The reply that the cache implies, or None."""
    splitter, protocol = Splitter(LIMITS, transport), transport.protocol
    splitter.feed(data)
    message = splitter.next_message()
    name, kind, seqid, offset = protocol.read_header(message)
    assert kind == MessageKind.CALL and not splitter.buffered
    args = protocol.decode(METHODS[name].args, message, offset)
    entry = cache.trusted(list_key(args.assoc_type, args.from_id))
    if entry is None or getattr(args, "offset", 0) < 0 or not 0 <= getattr(args, "limit", 0) <= 20:
        return None
    if name == "getAssocCount":
        value = entry.count
    elif name == "listAssoc":
        value = entry.page_ids(args.offset, args.limit)
    elif name == "getAssocTimeRange":
        value = entry.ids_between(args.high, args.low, args.limit)
    else:
        value = entry.edge_id(args.to_id)
    if value is None:
        return None
    if isinstance(value, bytes):
        value = list(unpack(f">{len(value) // 8}q", value))
    result = METHODS[name].result(value != 0 if name == "isAssoc" else value)
    return transport.wrap(protocol.encode_message(name, MessageKind.REPLY, seqid, result))


@seed(3)
@settings(max_examples=150, deadline=None, database=None)
@given(I32, I64, st.lists(I64, unique=True, max_size=25), st.none() | st.integers(0, 25), I32, st.data())
def test_the_fast_path_gives_the_general_paths_bytes(transport, type_, id_, to_ids, known, seqid, data):
    cache = new_cache()
    fill(cache, type_, id_, to_ids, known)
    answer = Hits(cache, LIMITS).answerer(transport)
    to_id = st.sampled_from([0, *to_ids]) | I64
    calls = {
        "listAssoc": (SMALL, SMALL),
        "getAssocTimeRange": (SMALL | I64, SMALL | I64, SMALL),
        "getAssocCount": (),
        "isAssoc": (to_id,),
        "getAssoc": (to_id,),
    }
    for name, rest in calls.items():
        asked = request(transport, name, type_, id_, *map(data.draw, rest), seqid=seqid)
        before, expected = cache.hits, by_the_general_codec(cache, transport, asked)
        assert answer(asked) == expected
        assert cache.hits - before == (expected is not None)

        damaged = data.draw(apache.mutated(asked))
        if (reply := answer(damaged)) is not None:
            assert reply == by_the_general_codec(cache, transport, damaged)


def test_anything_unusual_is_left_to_the_general_path(transport):
    cache = new_cache()
    fill(cache, 1, 2, range(100))
    answer = Hits(cache, Limits(max_message=500)).answerer(transport)
    count = request(transport, "getAssocCount", 1, 2)
    swapped = apache.encode(transport.protocol, [(2, Kind.I64, 2), (1, Kind.I32, 1)], ("getAssocCount", 1, 1))
    assert answer(count) and answer(request(transport, "listAssoc", 1, 2, 0, 10))
    for data in (count[:-1], count + count, transport.wrap(swapped), b""):
        assert answer(data) is None
    assert answer(request(transport, "getAssocCount", 1, 3)) is None
    assert answer(request(transport, "listAssoc", 1, 2, 0, 100)) is None  # The reply might be too large.
    cache.doubt(list_key(1, 2))
    assert answer(count) is None


def test_answers_stay_right_when_the_memo_overflows(transport, monkeypatch):
    monkeypatch.setattr(hits, "MEMO_BYTES", 500)
    cache = new_cache()
    fill(cache, 1, 2, range(100))
    answer = Hits(cache, LIMITS).answerer(transport)
    for offset in [*range(10), *range(10)]:
        asked = request(transport, "listAssoc", 1, 2, offset, 20)
        assert answer(asked) == by_the_general_codec(cache, transport, asked)
