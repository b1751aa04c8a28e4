"""Every struct of the IDL, to and from both protocols: sound, with wrong values, and damaged."""

from tao.model.errors import InvalidArgument
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED, Malformed
from tao.wire.codec.records import Builder
from tao.wire.replies import METHODS
from tests.native.scenarios.damage import damaged
from tests.native.scenarios.values import Values

_CLASSES = [cls for method in METHODS.values() for cls in (method.args, method.result)]


def run(rng):
    for _ in range(10):
        cls, codec = rng.choice(_CLASSES), rng.choice([BINARY, COMPACT])
        record = Values(rng, optional=0.8).record(cls)
        sound = codec.encode(record)
        assert _same(codec.decode(cls, sound), record), record
        yield "encoded", sound
        try:
            yield "encoded", codec.encode(Values(rng, misfits=0.15).record(cls))
        except InvalidArgument as error:
            yield "not encoded", str(error)
        for _ in range(10):
            yield _decode(rng, codec, cls, damaged(rng, sound))
        yield _decode(rng, codec, rng.choice(_CLASSES), sound)


def _decode(rng, codec, cls, message):
    parser, plan = Parser(rng.choice([3, 32, 32]), rng.choice([20, UNLIMITED, UNLIMITED])), plan_of(cls)
    parser.reader.open(bytearray(message), 0, len(message), codec.compact)
    try:
        block = parser.parse(plan)
    except Malformed as error:
        return "malformed", str(error)
    except InvalidArgument as error:
        return "invalid", str(error)
    builder = Builder(parser, rng.choice([1, 5, UNLIMITED]))
    record = builder.build(plan, block)
    while builder.unfinished:
        builder.resume()
    assert _same(codec.decode(cls, codec.encode(record)), record), message
    return "decoded", repr(record)


def _same(one, other):
    return one == other or repr(one) == repr(other)  # A NaN equals nothing.
