"""An object's fields: as Python values, as the IDL's `Value`, and as they are stored."""

import math
from collections.abc import Mapping

from msgspec import msgpack

from tao.messages.public import Value
from tao.model.errors import InvalidArgument

Scalar = bool | int | float | str | bytes


def to_values(fields: Mapping[str, Scalar]) -> dict[str, Value]:
    return {name: _to_value(name, scalar) for name, scalar in fields.items()}


def from_values(fields: Mapping[str, Value]) -> dict[str, Scalar]:
    scalars: dict[str, Scalar] = {}
    for name, value in fields.items():
        scalar = value.text if value.integer is None else value.integer  # The usual two, without a call.
        scalars[name] = _from_value(name, value) if scalar is None else scalar
    return scalars


def pack_fields(fields: Mapping[str, Scalar]) -> bytes:
    return msgpack.encode(fields)


def pairs_size(fields: Mapping[str, Scalar]) -> int:
    """What they add to the stored size of any object. `header_size` is the rest."""
    return len(pack_fields(fields)) - header_size(len(fields))


def header_size(field_count: int) -> int:
    return 1 if field_count < 2**4 else 3 if field_count < 2**16 else 5


def map_header(field_count: int) -> bytes:
    size = header_size(field_count)
    if size == 1:
        return bytes([0x80 | field_count])
    return (b"\xde" if size == 3 else b"\xdf") + field_count.to_bytes(size - 1)


def unpack_fields(packed: bytes) -> dict[str, Scalar]:
    fields: dict[str, Scalar] = msgpack.decode(packed)
    return fields


def incremented(fields: Mapping[str, Scalar], amounts: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """The new values of the fields that have amounts. A field that is missing starts at 0."""
    return {name: _add(name, fields.get(name, 0), amount) for name, amount in amounts.items()}


def _add(name: str, current: Scalar, amount: Scalar) -> int | float:
    if isinstance(current, bool | str | bytes) or isinstance(amount, bool | str | bytes):
        raise InvalidArgument(f"field {name!r}, and the amount to add to it, must be numbers")
    total = current + amount
    if not (math.isfinite(total) if isinstance(total, float) else -(2**63) <= total < 2**63):
        raise InvalidArgument(f"field {name!r} would overflow")
    return total


def _to_value(name: str, scalar: object) -> Value:
    match scalar:
        case bool():
            return Value(flag=scalar)
        case int():
            return Value(integer=scalar)
        case float():
            return Value(real=scalar)
        case str():
            return Value(text=scalar)
        case bytes():
            return Value(blob=scalar)
    raise InvalidArgument(f"field {name!r} is a {type(scalar).__name__}: use bool, int, float, str or bytes")


def _from_value(name: str, value: Value) -> Scalar:
    for scalar in (value.integer, value.text, value.real, value.blob, value.flag):
        if scalar is not None:
            return scalar
    raise InvalidArgument(f"field {name!r} has no value")
