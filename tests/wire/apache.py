"""Apache Thrift's codecs as a second opinion, and strategies for every message of the IDL."""

from enum import IntEnum
from functools import cache

from hypothesis import strategies as st
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.transport.TTransport import TMemoryBuffer

from tao.messages import peer, public
from tao.messages.schema import INT_BITS, Choice, Kind, Record, fields_of
from tao.model.limits import MIB
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED
from tao.wire.splitter import Splitter

PROTOCOLS = (BINARY, COMPACT)
RECORDS = [
    cls
    for module in (public, peer)
    for cls in vars(module).values()
    if isinstance(cls, type) and issubclass(cls, Record) and cls.__module__ == module.__name__
]
_WRITE = {
    Kind.BOOL: "writeBool",
    Kind.I8: "writeByte",
    Kind.I16: "writeI16",
    Kind.I32: "writeI32",
    Kind.I64: "writeI64",
    Kind.DOUBLE: "writeDouble",
    Kind.STRING: "writeBinary",
}


def new_splitter(max_message=16 * MIB, max_values=UNLIMITED):
    return Splitter(max_message, 32, max_values)


def encode(protocol, fields, header=None):
    """A struct given as [(id, kind, value)], which need not fit any IDL.

    A list or set is (kind, elements), and a map (key kind, value kind, pairs).
    """
    buffer = TMemoryBuffer()
    out = {BINARY: TBinaryProtocol, COMPACT: TCompactProtocol}[protocol](buffer)
    if header:
        out.writeMessageBegin(*header)
    _write(out, Kind.STRUCT, fields)
    return buffer.getvalue()


def _write(out, kind, value):
    if kind == Kind.STRUCT:
        out.writeStructBegin("")
        for id_, field_kind, field_value in value:
            out.writeFieldBegin("", field_kind, id_)
            _write(out, field_kind, field_value)
            out.writeFieldEnd()
        out.writeFieldStop()
        out.writeStructEnd()
    elif kind == Kind.MAP:
        out.writeMapBegin(value[0], value[1], len(value[2]))
        for key, item in value[2]:
            _write(out, value[0], key)
            _write(out, value[1], item)
        out.writeMapEnd()
    elif kind in (Kind.LIST, Kind.SET):
        out.writeListBegin(value[0], len(value[1]))
        for item in value[1]:
            _write(out, value[0], item)
        out.writeListEnd()
    else:
        getattr(out, _WRITE[kind])(value)


def plain(record):
    """A record as `encode` takes it."""
    values = ((field, getattr(record, field.attribute)) for field in fields_of(type(record)))
    return [(f.id, f.shape.kind, _plain(f.shape, value)) for f, value in values if value is not None]


def _plain(shape, value):
    if shape.kind == Kind.STRUCT:
        return plain(value)
    if shape.kind == Kind.MAP:
        keys, items = shape.parts
        return (
            keys.kind,
            items.kind,
            [(_plain(keys, key), _plain(items, item)) for key, item in value.items()],
        )
    if shape.parts:
        return shape.parts[0].kind, [_plain(shape.parts[0], item) for item in value]
    return value.encode() if shape.python is str else value


# Hypothesis checks each new strategy, which takes longer than drawing from it. So these are made once.
@cache
def ints(kind):
    bound = 1 << INT_BITS[kind] - 1
    return st.integers(-bound, bound - 1) | st.sampled_from([-bound, bound - 1])


@cache
def _scalars(kind):
    others = {Kind.BOOL: st.booleans(), Kind.DOUBLE: st.floats(allow_nan=False), Kind.STRING: st.binary()}
    return others[kind] if kind in others else ints(kind)


@cache
@st.composite
def records(draw, cls=None):
    cls = cls or draw(st.sampled_from(RECORDS))
    fields = fields_of(cls)
    if issubclass(cls, Choice):
        chosen = [draw(st.sampled_from(fields))]
    else:
        chosen = [field for field in fields if field.required or draw(st.booleans())]
    return cls(**{field.attribute: draw(_values(field.shape)) for field in chosen})


@cache
def _values(shape):
    if shape.kind == Kind.STRUCT:
        return records(shape.python)
    if shape.kind == Kind.MAP:
        return st.dictionaries(*map(_values, shape.parts), max_size=3)
    if shape.parts:
        # Compact has another header from 15 elements on.
        longest = 3 if shape.parts[0].kind == Kind.STRUCT else 20
        return st.lists(_values(shape.parts[0]), max_size=longest).map(shape.python)
    if issubclass(shape.python, IntEnum):
        return st.sampled_from(shape.python)
    return st.text() if shape.python is str else _scalars(shape.kind)


@cache
@st.composite
def strange_fields(draw, depth=3):
    """Fields of any type, with ids that the IDL does not use."""
    kinds = draw(st.lists(_kinds(depth), max_size=3))
    ids = st.integers(20, 40) | st.integers(-300, -1)
    return [(draw(ids), kind, draw(_strange(kind, depth))) for kind in kinds]


@cache
def _kinds(depth):
    return st.sampled_from([*_WRITE, *([Kind.STRUCT, Kind.LIST, Kind.SET, Kind.MAP] if depth else [])])


@cache
@st.composite
def _strange(draw, kind, depth):
    if kind in _WRITE:
        return draw(_scalars(kind))
    if kind == Kind.STRUCT:
        return draw(strange_fields(depth - 1))
    first, second = draw(_kinds(depth - 1)), draw(_kinds(depth - 1))
    if kind == Kind.MAP:
        pairs = st.tuples(_strange(first, depth - 1), _strange(second, depth - 1))
        return first, second, draw(st.lists(pairs, max_size=2))
    return first, draw(st.lists(_strange(first, depth - 1), max_size=20 if first in _WRITE else 2))


@st.composite
def mutated(draw, data):
    data = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        telling = st.sampled_from([b"\x7f\xff\xff\xff", b"\xff" * 9, b"\x01", b"\x0c", b"\x0f", b"\0"])
        data[at : at + draw(st.integers(0, 4))] = draw(st.binary(max_size=4) | telling)
    return bytes(data)


def nested(depth):
    """Fields that make a struct this deep, itself included."""
    return [(99, Kind.STRUCT, nested(depth - 1))] if depth > 1 else []
