"""Writing Thrift's binary protocol. Each writer puts a fixed prefix, a field's tag, before its value."""

import struct
from enum import IntEnum
from functools import cache, partial
from typing import Any

from msgspec.structs import astuple

from tao.wire import writing
from tao.wire.binary_reader import FORMATS, LENGTH, LIST_HEADER, MAP_HEADER, tag_of
from tao.wire.codec import Writer
from tao.wire.schema import Choice, Kind, Record, Shape, fields_of


@cache
def struct_writer(cls: type[Record], prefix: bytes = b"") -> Writer:
    plan = [(_writer(field.shape, tag_of(field)), field.required, field) for field in fields_of(cls)]
    is_choice = issubclass(cls, Choice)

    def write(record: Any) -> bytes:
        if type(record) is not cls:
            raise TypeError
        parts = [prefix]
        for (write_value, required, field), value in zip(plan, astuple(record)):  # noqa: B905
            if value is not None:
                try:
                    parts.append(write_value(value))
                except writing.MISFITS as error:
                    raise writing.blame(error, field.shape, value, f".{field.name}") from None
            elif required:
                raise writing.missing(field)
        if is_choice and len(parts) != 2:
            raise writing.not_one(len(parts) - 1)
        parts.append(b"\0")
        return b"".join(parts)

    return write


def _writer(shape: Shape, prefix: bytes = b"") -> Writer:
    if shape.kind == Kind.STRUCT:
        return struct_writer(shape.python, prefix)
    if shape.kind == Kind.MAP:
        return _map_writer(shape, prefix)
    if shape.parts:
        return _list_writer(shape, prefix)
    if shape.kind == Kind.STRING:
        return _string_writer(writing.as_bytes if shape.python is bytes else str.encode, prefix)
    if shape.kind == Kind.BOOL:
        return {False: prefix + b"\0", True: prefix + b"\1"}.__getitem__
    write = partial(struct.Struct(f">{len(prefix)}s{FORMATS[shape.kind]}").pack, prefix)
    return writing.enum_writer(shape.python, write) if issubclass(shape.python, IntEnum) else write


def _string_writer(to_bytes: Writer, prefix: bytes) -> Writer:
    def write(value: Any) -> bytes:
        raw = to_bytes(value)
        return prefix + LENGTH.pack(len(raw)) + raw

    return write


def _list_writer(shape: Shape, prefix: bytes) -> Writer:
    (element,) = shape.parts
    write_element = _writer(element)
    code = FORMATS[element.kind] if element.python is int else None

    def write(value: Any) -> bytes:
        items = writing.as_collection(value)
        header = prefix + LIST_HEADER.pack(element.kind, len(items))
        if code:
            try:
                return header + struct.pack(f">{len(items)}{code}", *items)
            except writing.MISFITS:
                pass  # Go one by one, to name the element.
        return header + writing.write_items(write_element, element, items)

    return write


def _map_writer(shape: Shape, prefix: bytes) -> Writer:
    key, value = shape.parts
    write_key, write_value = _writer(key), _writer(value)

    def write(mapping: Any) -> bytes:
        pairs = writing.as_mapping(mapping)
        header = prefix + MAP_HEADER.pack(key.kind, value.kind, len(pairs))
        return header + writing.write_pairs(write_key, write_value, shape, pairs)

    return write
