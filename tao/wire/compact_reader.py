"""Reading Thrift's compact protocol."""

from collections.abc import Generator
from enum import IntEnum
from functools import cache
from struct import Struct
from typing import Any

from tao.wire import reading
from tao.wire.codec import Budget, Buffer, Malformed, Mismatch, Reader, Walk, skip
from tao.wire.schema import INT_BITS, Kind, Record, Shape, fields_of
from tao.wire.varints import read_varint

# The compact protocol's own type codes. A bool field has no bytes of its own: its code is its value.
TRUE, FALSE, _I8, _I16, _I32, _I64, _DOUBLE, _STRING, _LIST, _SET, _MAP, _STRUCT, _UUID = range(1, 14)
CODES = {
    Kind.BOOL: TRUE,
    Kind.I8: _I8,
    Kind.I16: _I16,
    Kind.I32: _I32,
    Kind.I64: _I64,
    Kind.DOUBLE: _DOUBLE,
    Kind.STRING: _STRING,
    Kind.LIST: _LIST,
    Kind.SET: _SET,
    Kind.MAP: _MAP,
    Kind.STRUCT: _STRUCT,
    Kind.UUID: _UUID,
}
FIXED = {Kind.I8: Struct("b"), Kind.DOUBLE: Struct("<d")}
LONG_LIST = 15

_KINDS = {code: kind for kind, code in CODES.items()} | {FALSE: Kind.BOOL}
_WIDTHS = {TRUE: 1, FALSE: 1, _I8: 1, _DOUBLE: 8, _UUID: 16}
_VARINTS = (_I16, _I32, _I64)


@cache
def struct_reader(cls: type[Record], depth: int = 1) -> Reader:
    by_id = {field.id: (field, field.shape.kind, _reader(field.shape, depth + 1)) for field in fields_of(cls)}
    construct = reading.constructor(cls)

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Record, int]:
        values: dict[str, Any] = {}
        id_ = 0
        while tag := buf[at]:
            code = tag & 0x0F
            if tag > 0x0F:
                id_ += tag >> 4
                at += 1
            else:
                number, at = read_varint(buf, at + 1)
                id_ = number >> 1 ^ -(number & 1)
            if id_ not in by_id:
                budget.spend(4)
                if code not in (TRUE, FALSE):
                    at = skip(walk(buf, at, code, depth + 1, budget))
                continue
            field, kind, read_value = by_id[id_]
            if _KINDS.get(code) is not kind:
                raise reading.wrong_kind(field, _KINDS.get(code))
            try:
                if field.attribute in values:
                    raise Mismatch("is given twice")
                if code <= FALSE:
                    values[field.attribute] = code == TRUE
                else:
                    values[field.attribute], at = read_value(buf, at, budget)
            except Mismatch as mismatch:
                raise mismatch.inside(f".{field.name}") from None
        try:
            return construct(**values), at + 1
        except TypeError:
            raise reading.why_invalid(cls, 0, values) from None

    return read


def _reader(shape: Shape, depth: int) -> Reader:
    if shape.kind == Kind.STRUCT:
        return struct_reader(shape.python, depth)
    if shape.kind == Kind.MAP:
        return _map_reader(shape, depth)
    if shape.parts:
        return _list_reader(shape, depth)
    if shape.kind == Kind.STRING:
        return _read_bytes if shape.python is bytes else reading.text_reader(_read_bytes)
    if shape.kind == Kind.BOOL:
        return lambda buf, at, _: (buf[at] == TRUE, at + 1)
    if fixed := FIXED.get(shape.kind):
        return lambda buf, at, _: (fixed.unpack_from(buf, at)[0], at + fixed.size)
    read = _int_reader(INT_BITS[shape.kind])
    return reading.enum_reader(shape.python, read) if issubclass(shape.python, IntEnum) else read


def _int_reader(bits: int) -> Reader:
    def read(buf: bytes, at: int, _: Budget) -> tuple[int, int]:
        number, at = read_varint(buf, at)
        if number >> bits:
            raise Mismatch(f"does not fit in an i{bits}")
        return number >> 1 ^ -(number & 1), at

    return read


def _read_bytes(buf: bytes, at: int, _: Budget) -> tuple[bytes, int]:
    size, at = read_varint(buf, at)
    if at + size > len(buf):
        raise Malformed("a string does not fit in its message")
    return buf[at : at + size], at + size


def _list_reader(shape: Shape, depth: int) -> Reader:
    read_element = _reader(shape.parts[0], depth + 1)

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Any, int]:
        count, code = divmod(buf[at], 16)
        at += 1
        if count == LONG_LIST:
            count, at = read_varint(buf, at)
        reading.admit(shape, (_KINDS.get(code),), count, len(buf) - at, budget)
        items, at = reading.read_items(read_element, count, buf, at, budget)
        return shape.python(items), at

    return read


def _map_reader(shape: Shape, depth: int) -> Reader:
    read_key, read_value = (_reader(part, depth + 1) for part in shape.parts)

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Any, int]:
        count, at = read_varint(buf, at)
        if not count:
            return {}, at
        kinds = [_KINDS.get(code) for code in divmod(buf[at], 16)]
        reading.admit(shape, kinds, count, len(buf) - at, budget)
        return reading.read_pairs(read_key, read_value, count, buf, at + 1, budget)

    return read


def walk(buf: Buffer, at: int, code: int, depth: int, budget: Budget) -> Walk:
    if code in _WIDTHS:
        at += _WIDTHS[code]
    elif code in _VARINTS:
        _, at = yield from await_varint(buf, at)
    elif code == _STRING:
        size, at = yield from await_varint(buf, at)
        at += size
    elif code == _STRUCT:
        budget.enter(depth)
        while True:
            while len(buf) <= at:
                yield at + 1
            tag = buf[at]
            at += 1
            if not tag:
                return at
            budget.spend(1)
            if tag <= 0x0F:
                _, at = yield from await_varint(buf, at)
            if tag & 0x0F not in (TRUE, FALSE):
                at = yield from walk(buf, at, tag & 0x0F, depth + 1, budget)
    elif code in (_LIST, _SET, _MAP):
        budget.enter(depth)
        at = yield from _walk_container(buf, at, code == _MAP, depth + 1, budget)
    else:
        raise Malformed("message has a value of no Thrift type")
    while len(buf) < at:
        yield at
    return at


def _walk_container(buf: Buffer, at: int, is_map: bool, depth: int, budget: Budget) -> Walk:
    budget.spend(2)
    if is_map:
        count, at = yield from await_varint(buf, at)
        if not count:
            return at
    while len(buf) <= at:
        yield at + 1
    high, low = divmod(buf[at], 16)
    at += 1
    codes = (high, low) if is_map else (low,)
    if not is_map:
        count, at = (yield from await_varint(buf, at)) if high == LONG_LIST else (high, at)
    if all(code in _WIDTHS for code in codes):
        return at + count * sum(_WIDTHS[code] for code in codes)
    # Each element takes a byte at least, so a count that cannot be true is found out at once.
    while len(buf) < at + count:
        yield at + count
    budget.spend(count * len(codes))
    for _ in range(count):
        for code in codes:
            at = yield from walk(buf, at, code, depth, budget)
    return at


def await_varint(buf: Buffer, at: int) -> Generator[int, None, tuple[int, int]]:
    while True:
        try:
            return read_varint(buf, at)
        except IndexError:
            pass
        yield max(at, len(buf)) + 1
