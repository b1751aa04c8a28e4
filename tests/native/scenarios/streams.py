"""Streams of calls in every transport, sound and damaged, which reach a Splitter in random pieces."""

from tao.messages.public import AddAssocArgs
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED, Malformed
from tao.wire.replies import METHODS
from tao.wire.splitter import Splitter
from tests.native.scenarios.damage import damaged
from tests.native.scenarios.messages import FRAMINGS, call, framed
from tests.native.scenarios.values import Values


def run(rng):
    compact, framing = rng.random() < 0.5, rng.choice(FRAMINGS)
    names = rng.choices(list(METHODS), k=rng.randint(1, 5))
    messages = [call(rng, name, Values(rng).record(METHODS[name].args), compact) for name in names]
    if rng.random() < 0.2:  # A message of over 16 KiB is taken without a copy.
        large = call(rng, "addAssoc", AddAssocArgs(1, 2, 3, rng.randbytes(17_000)), compact)
        messages.insert(rng.randint(0, len(messages)), large)
    stream = b"".join(framed(rng, message, compact, framing) for message in messages)
    seen = list(_split(rng, Splitter(2**24, 32, UNLIMITED), stream))
    assert [each[1] for each in seen] == [*messages, 0]
    yield from seen
    for _ in range(10):
        splitter = Splitter(rng.choice([100, 2**24, 2**24]), rng.choice([3, 32]), rng.choice([30, UNLIMITED]))
        yield from _split(rng, splitter, damaged(rng, stream))


def _split(rng, splitter, stream):
    at = 0
    try:
        while at < len(stream):
            size = rng.choice([1, 1, 2, 7, 40, len(stream) // 4 + 1, len(stream)])
            splitter.feed(stream[at : at + size])
            at += size
            while splitter.find():
                message = bytes(splitter.take()) if rng.random() < 0.5 else splitter.next_message()
                header = (COMPACT if splitter.compact else BINARY).read_header(message)
                yield "message", message, header, splitter.frame_id, splitter.passed
    except Malformed as error:
        yield "malformed", str(error), splitter.peek(64)
    else:
        assert splitter.passed + splitter.buffered() == len(stream)
        yield "left", splitter.buffered()
