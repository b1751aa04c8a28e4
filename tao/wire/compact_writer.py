"""Writing Thrift's compact protocol."""

from array import array
from enum import IntEnum
from functools import cache
from operator import index
from typing import Any

from msgspec.structs import astuple

from tao.wire import writing
from tao.wire.codec import Writer
from tao.wire.compact_reader import CODES, FALSE, FIXED, LONG_LIST, TRUE
from tao.wire.schema import INT_BITS, Choice, Field, Kind, Record, Shape, fields_of
from tao.wire.varints import varint, zigzag, zigzags

_BOOL_CODES = {True: TRUE, False: FALSE}


@cache
def struct_writer(cls: type[Record]) -> Writer:
    plan = [(field, _field_writer(field)) for field in fields_of(cls)]
    is_choice = issubclass(cls, Choice)

    def write(record: Any) -> bytes:
        if type(record) is not cls:
            raise TypeError
        parts = []
        previous_id = 0
        for (field, write_field), value in zip(plan, astuple(record), strict=False):
            if value is not None:
                try:
                    parts.append(write_field(previous_id, value))
                except writing.MISFITS as error:
                    raise writing.blame(error, field.shape, value, f".{field.name}") from None
                previous_id = field.id
            elif field.required:
                raise writing.missing(field)
        if is_choice and len(parts) != 1:
            raise writing.not_one(len(parts))
        parts.append(b"\0")
        return b"".join(parts)

    return write


@cache
def field_tag(code: int, id_: int, previous_id: int) -> bytes:
    step = id_ - previous_id
    return bytes([step << 4 | code]) if 0 < step <= 15 else bytes([code]) + zigzag(id_)


def list_header(kind: Kind, count: int) -> bytes:
    if count < LONG_LIST:
        return bytes([count << 4 | CODES[kind]])
    return bytes([LONG_LIST << 4 | CODES[kind]]) + varint(count)


def _field_writer(field: Field) -> Any:
    """(id of the field before, value) -> tag and value"""
    id_, code, write = field.id, CODES[field.shape.kind], _writer(field.shape)
    if field.shape.kind == Kind.BOOL:
        return lambda previous_id, value: field_tag(_BOOL_CODES[value], id_, previous_id)
    return lambda previous_id, value: field_tag(code, id_, previous_id) + write(value)


def _writer(shape: Shape) -> Writer:
    if shape.kind == Kind.STRUCT:
        return struct_writer(shape.python)
    if shape.kind == Kind.MAP:
        return _map_writer(shape)
    if shape.parts:
        return _list_writer(shape)
    if shape.kind == Kind.STRING:
        return _string_writer(writing.as_bytes if shape.python is bytes else str.encode)
    if shape.kind == Kind.BOOL:
        return lambda value: bytes([_BOOL_CODES[value]])
    if shape.kind in FIXED:
        return FIXED[shape.kind].pack
    write = _int_writer(INT_BITS[shape.kind])
    return writing.enum_writer(shape.python, write) if issubclass(shape.python, IntEnum) else write


def _int_writer(bits: int) -> Writer:
    bound = 1 << bits - 1

    def write(value: Any) -> bytes:
        number = index(value)
        if not -bound <= number < bound:
            raise OverflowError
        return zigzag(number)

    return write


def _string_writer(to_bytes: Writer) -> Writer:
    def write(value: Any) -> bytes:
        raw = to_bytes(value)
        return varint(len(raw)) + raw

    return write


def _list_writer(shape: Shape) -> Writer:
    (element,) = shape.parts
    write_element = _writer(element)

    def write(value: Any) -> bytes:
        items = writing.as_collection(value)
        header = list_header(element.kind, len(items))
        if element.kind == Kind.I64:
            try:
                return header + zigzags(array("q", items))  # The array checks each type and range.
            except writing.MISFITS:
                pass  # Go one by one, to name the element.
        return header + writing.write_items(write_element, element, items)

    return write


def _map_writer(shape: Shape) -> Writer:
    key, value = shape.parts
    write_key, write_value = _writer(key), _writer(value)
    codes = bytes([CODES[key.kind] << 4 | CODES[value.kind]])

    def write(mapping: Any) -> bytes:
        pairs = writing.as_mapping(mapping)
        if not pairs:
            return b"\0"
        return varint(len(pairs)) + codes + writing.write_pairs(write_key, write_value, shape, pairs)

    return write
