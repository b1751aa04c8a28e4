"""Reading Thrift's binary protocol."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from itertools import takewhile
from struct import Struct, calcsize, unpack_from
from typing import Any

from tao.wire import reading
from tao.wire.codec import Budget, Buffer, Malformed, Mismatch, Reader, Walk, skip
from tao.wire.schema import Field, Kind, Record, Shape, fields_of

FORMATS = {Kind.BOOL: "?", Kind.I8: "b", Kind.I16: "h", Kind.I32: "i", Kind.I64: "q", Kind.DOUBLE: "d"}
FIELD_TAG = Struct(">Bh")
LIST_HEADER = Struct(">Bi")
MAP_HEADER = Struct(">BBi")
LENGTH = Struct(">i")

_WIDTHS: dict[int, int] = {kind: calcsize(f">{code}") for kind, code in FORMATS.items()} | {Kind.UUID: 16}
# Plain ints, since looking up an enum member costs as much as the rest of a step of a walk.
_STRING, _STRUCT, _MAP, _SET, _LIST = map(int, (Kind.STRING, Kind.STRUCT, Kind.MAP, Kind.SET, Kind.LIST))


@cache
def struct_reader(cls: type[Record], depth: int = 1) -> Reader:
    fields = fields_of(cls)
    by_id = {field.id: field for field in fields}
    by_tag = {tag_of(field): (field.attribute, _reader(field.shape, depth + 1), field) for field in fields}
    construct = reading.constructor(cls)

    # Nearly every sender writes fields in order, so the required numbers that open a struct are tried
    # in one unpack: tag, value, tag, value.
    leading = list(takewhile(lambda field: field.required and field.shape.kind in FORMATS, fields))
    del leading[len(cls.__match_args__) :]
    head = Struct(">" + "".join(f"3s{FORMATS[field.shape.kind]}" for field in leading))
    head_size, unpack_head, head_tags = head.size, head.unpack_from, tuple(map(tag_of, leading))
    head_enums = [
        (index, reading.members_of(field.shape.python))
        for index, field in enumerate(leading)
        if issubclass(field.shape.python, IntEnum)
    ]

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Record, int]:
        first: Any = ()
        if head_size and at + head_size <= len(buf):
            flat = unpack_head(buf, at)
            if flat[::2] == head_tags:
                first = flat[1::2]
                for index, members in head_enums:
                    if first[index] not in members:  # The loop below says what is wrong.
                        first = ()
                        break
                    first = [*first]
                    first[index] = members[first[index]]
                else:
                    at += head_size
        values: dict[str, Any] = {}
        while buf[at]:
            known = by_tag.get(buf[at : at + 3])
            if known is None:
                kind, id_ = FIELD_TAG.unpack_from(buf, at)
                if id_ in by_id:
                    raise reading.wrong_kind(by_id[id_], kind)
                budget.spend(4)
                at = skip(walk(buf, at + 3, kind, depth + 1, budget))
                continue
            attribute, read_value, field = known
            try:
                if attribute in values:
                    raise Mismatch("is given twice")
                values[attribute], at = read_value(buf, at + 3, budget)
            except Mismatch as mismatch:
                raise mismatch.inside(f".{field.name}") from None
        try:
            return construct(*first, **values), at + 1
        except TypeError:
            raise reading.why_invalid(cls, len(first), values) from None

    return read


def tag_of(field: Field) -> bytes:
    return FIELD_TAG.pack(field.shape.kind, field.id)


def _reader(shape: Shape, depth: int) -> Reader:
    if shape.kind == Kind.STRUCT:
        return struct_reader(shape.python, depth)
    if shape.kind == Kind.MAP:
        return _map_reader(shape, depth)
    if shape.parts:
        return _list_reader(shape, depth)
    if shape.kind == Kind.STRING:
        return _read_bytes if shape.python is bytes else reading.text_reader(_read_bytes)
    read = _number_reader(shape.kind)
    return reading.enum_reader(shape.python, read) if issubclass(shape.python, IntEnum) else read


def _number_reader(kind: Kind) -> Reader:
    unpack, width = Struct(f">{FORMATS[kind]}").unpack_from, _WIDTHS[kind]
    return lambda buf, at, _: (unpack(buf, at)[0], at + width)


def _read_bytes(buf: bytes, at: int, _: Budget) -> tuple[bytes, int]:
    start = at + 4
    end = start + LENGTH.unpack_from(buf, at)[0]
    if not start <= end <= len(buf):
        raise Malformed("a string does not fit in its message")
    return buf[start:end], end


def _list_reader(shape: Shape, depth: int) -> Reader:
    (element,) = shape.parts
    read_element = _reader(element, depth + 1)
    code = FORMATS[element.kind] if element.python is int else None

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Any, int]:
        kind, count = LIST_HEADER.unpack_from(buf, at)
        at += LIST_HEADER.size
        reading.admit(shape, (kind,), count, len(buf) - at, budget)
        if code:
            return shape.python(unpack_from(f">{count}{code}", buf, at)), at + count * _WIDTHS[element.kind]
        items, at = reading.read_items(read_element, count, buf, at, budget)
        return shape.python(items), at

    return read


def _map_reader(shape: Shape, depth: int) -> Reader:
    read_key, read_value = (_reader(part, depth + 1) for part in shape.parts)

    def read(buf: bytes, at: int, budget: Budget) -> tuple[Any, int]:
        *kinds, count = MAP_HEADER.unpack_from(buf, at)
        at += MAP_HEADER.size
        reading.admit(shape, kinds, count, len(buf) - at, budget)
        return reading.read_pairs(read_key, read_value, count, buf, at, budget)

    return read


def walk(buf: Buffer, at: int, kind: int, depth: int, budget: Budget) -> Walk:
    if kind in _WIDTHS:
        at += _WIDTHS[kind]
    elif kind == _STRING:
        while len(buf) < at + 4:
            yield at + 4
        at += 4 + _size(LENGTH.unpack_from(buf, at)[0])
    elif kind == _STRUCT:
        budget.enter(depth)
        while True:
            while len(buf) <= at:
                yield at + 1
            kind = buf[at]
            if not kind:
                return at + 1
            budget.spend(1)
            if kind in _WIDTHS:
                at += 3 + _WIDTHS[kind]
            else:
                at = yield from walk(buf, at + 3, kind, depth + 1, budget)
    elif kind in (_LIST, _SET, _MAP):
        budget.enter(depth)
        header = MAP_HEADER if kind == _MAP else LIST_HEADER
        while len(buf) < at + header.size:
            yield at + header.size
        *kinds, count = header.unpack_from(buf, at)
        at = yield from _walk_elements(buf, at + header.size, kinds, _size(count), depth + 1, budget)
    else:
        raise Malformed("message has a value of no Thrift type")
    while len(buf) < at:
        yield at
    return at


def _walk_elements(
    buf: Buffer, at: int, kinds: Sequence[int], count: int, depth: int, budget: Budget
) -> Walk:
    budget.spend(2)
    if all(kind in _WIDTHS for kind in kinds):
        return at + count * sum(_WIDTHS[kind] for kind in kinds)
    # Each element takes a byte at least, so a count that cannot be true is found out at once.
    while len(buf) < at + count:
        yield at + count
    budget.spend(count * len(kinds))
    for _ in range(count):
        for kind in kinds:
            at = yield from walk(buf, at, kind, depth, budget)
    return at


def _size(size: int) -> int:
    if size < 0:
        raise Malformed("message has a negative length")
    return size
