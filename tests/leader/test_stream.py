"""A reader of the stream gets every event in order, or is told of a gap."""

from hypothesis import given
from hypothesis import strategies as st

from leader.stream import ChangeStream
from tao.messages.peer import Event, StreamPosition
from tao.model.limits import MIB
from tao.wire.codec.protocols import BINARY


def followed_stream(max_bytes):
    applied = []
    stream = ChangeStream(max_bytes, applied.append)
    return stream, stream.read(None)[1], applied


@given(st.lists(st.none() | st.integers(0, 600)))
def test_nothing_is_skipped_in_silence(steps):
    """A step publishes an event of that size, or (None) reads."""
    stream, position, published = followed_stream(1000)
    for number, size in enumerate([*steps, None]):
        if size is not None:
            stream.publish(Event(doubted_keys=[b"%d" % number, bytes(size)]))
            continue
        missed = [BINARY.encode(event) for event in published[position.number :]]
        events, position = stream.read(position)
        assert position == StreamPosition(stream.id, len(published))
        size = sum(map(len, missed))
        if events is None:
            assert size + 100 * len(missed) > 1000, "a gap, though the backlog had room"
        else:
            assert events == missed and size <= 1000


def test_a_place_in_another_stream_or_in_the_future_is_a_gap():
    stream, start, _ = followed_stream(1000)
    assert stream.read(start) == ([], start)
    for place in (None, followed_stream(1000)[1], StreamPosition(stream.id, 1)):
        assert stream.read(place) == (None, start)


def test_a_long_backlog_comes_in_bounded_replies():
    stream, position, _ = followed_stream(8 * MIB)
    for _ in range(5):
        stream.publish(Event(doubted_keys=[bytes(MIB // 2)]))
    lengths = []
    while position != stream.position:
        events, position = stream.read(position)
        lengths.append(len(events))
    assert lengths == [2, 2, 1]
