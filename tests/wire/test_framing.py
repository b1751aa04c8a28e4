from contextlib import suppress

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from tao.messages.schema import Kind
from tao.wire.codec.kinds import FRAMED, UNFRAMED
from tao.wire.codec.protocols import Malformed
from tao.wire.framing import TRANSPORTS, detect
from tests.wire import apache
from tests.wire.apache import new_splitter

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)
every_protocol = pytest.mark.parametrize("protocol", apache.PROTOCOLS, ids=repr)
CALL = ("call", 1, 1)


def split(splitter, stream, step):
    messages = []
    for start in range(0, len(stream), step):
        splitter.feed(stream[start : start + step])
        messages.extend(iter(splitter.next_message, None))
    return messages


@every_transport
@seed(2)
@settings(max_examples=75, deadline=None, database=None)
@given(st.lists(apache.strange_fields(), min_size=1, max_size=3), apache.ints(Kind.I32), st.data())
def test_messages_come_out_whole_however_the_stream_is_cut(transport, structs, seqid, data):
    messages = [apache.encode(transport.protocol, fields, ("call", 1, seqid)) for fields in structs]
    stream = b"".join(map(transport.wrap, messages))
    for step in (1, data.draw(st.integers(2, 50)), len(stream)):
        splitter = new_splitter()
        assert split(splitter, stream, step) == messages
        assert (splitter.framing, splitter.buffered()) == (FRAMED if transport.framed else UNFRAMED, 0)
        assert (splitter.compact, splitter.passed) == (transport.protocol.compact, len(stream))

    # Damaged, it gives messages or Malformed, and the same ones wherever the cuts fall.
    damaged, outcomes = data.draw(apache.mutated(stream)), set()
    for step in (1, len(damaged) + 1):
        outcome = None
        with suppress(Malformed):
            outcome = tuple(split(new_splitter(), damaged, step))
        outcomes.add(outcome)
    assert len(outcomes) == 1


@every_transport
def test_size_is_refused_as_soon_as_it_is_known(transport):
    message = apache.encode(transport.protocol, [(1, Kind.STRING, bytes(1000))], CALL)
    stream = transport.wrap(message)
    assert split(new_splitter(max_message=len(message)), stream, 64) == [message]
    with pytest.raises(Malformed, match="larger than"):
        split(new_splitter(max_message=len(message) - 1), stream, len(stream))
    with pytest.raises(Malformed, match="limit of 900 bytes"):
        split(new_splitter(max_message=900), stream[:30], 30)


@every_protocol
def test_nesting_is_bounded(protocol):
    assert split(new_splitter(), apache.encode(protocol, apache.nested(32), CALL), 7)
    with pytest.raises(Malformed, match="nested"):
        split(new_splitter(), apache.encode(protocol, apache.nested(33), CALL), 7)


@every_protocol
def test_a_dribbled_message_is_walked_once(protocol):
    # Starting again at each byte would take 10^9 steps, and spend the budget many times over.
    fields = [(1, Kind.LIST, (Kind.STRUCT, [[(1, Kind.STRING, b"ab")]] * 10_000))]
    message = apache.encode(protocol, fields, CALL)
    assert split(new_splitter(max_values=20_010), message, 1) == [message]
    with pytest.raises(Malformed, match="too many values"):
        split(new_splitter(max_values=19_000), message, 4096)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"GET / HTTP/1.1", "HTTP"),
        (b"\x16\x03\x01\x02\x00\x01", "TLS"),
        (b'[1,"isAssoc"', "JSON"),
        (b"*1\r\n$4\r\nPING", "not Thrift"),
    ],
)
def test_other_protocols_are_named(start, cause):
    assert detect(start[:4]) is None
    with pytest.raises(Malformed, match=cause):
        detect(start)
