"""The parts of a writer that do not depend on the protocol."""

import struct
from array import array
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import Any

from tao.wire.codec import Mismatch, Writer
from tao.wire.schema import Field, Shape

# Writers do not look before they pack. A value that does not fit raises one of these, and whatever
# holds the value calls `blame`.
MISFITS = (Mismatch, struct.error, TypeError, ValueError, KeyError, OverflowError)

_COLLECTIONS = (list, tuple, set, frozenset, range, array)


def blame(error: Exception, shape: Shape, value: object, step: str) -> Mismatch:
    if isinstance(error, Mismatch):
        return error.inside(step)
    if isinstance(value, int):
        found = str(value) if value.bit_length() <= 128 else "a number that large"
    elif isinstance(error, UnicodeError):
        found = "text with a lone surrogate"
    else:
        found = "None" if value is None else type(value).__name__
    return Mismatch(f"must be {shape}, not {found}", step)


def missing(field: Field) -> Mismatch:
    return Mismatch("is missing", f".{field.name}")


def not_one(count: int) -> Mismatch:
    return Mismatch(f"must have exactly one field set, not {count}")


def as_bytes(value: object) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError
    return bytes(value)


def as_collection(value: object) -> Collection[Any]:
    if not isinstance(value, _COLLECTIONS):
        raise TypeError
    return value


def as_mapping(value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise TypeError
    return value


def enum_writer(enum: type[IntEnum], write_int: Writer) -> Writer:
    return {member: write_int(member) for member in enum}.__getitem__


def write_items(write: Writer, shape: Shape, items: Collection[Any]) -> bytes:
    parts: list[bytes] = []
    for item in items:
        try:
            parts.append(write(item))
        except MISFITS as error:
            raise blame(error, shape, item, f"[{len(parts)}]") from None
    return b"".join(parts)


def write_pairs(write_key: Writer, write_value: Writer, shape: Shape, pairs: Mapping[Any, Any]) -> bytes:
    parts = []
    for key, value in pairs.items():
        try:
            parts.append(write_key(key))
        except MISFITS as error:
            raise Mismatch(f"has a key that {blame(error, shape.parts[0], key, '').problem}") from None
        try:
            parts.append(write_value(value))
        except MISFITS as error:
            raise blame(error, shape.parts[1], value, f"[{key!r:.40}]") from None
    return b"".join(parts)
