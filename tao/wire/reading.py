"""The parts of a reader that do not depend on the protocol."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import Any

from tao.wire.codec import Budget, Malformed, Mismatch, Reader
from tao.wire.schema import Choice, Field, Kind, Record, Shape, fields_of


def members_of(enum: type[IntEnum]) -> dict[int, IntEnum]:
    return {member.value: member for member in enum}


def enum_reader(enum: type[IntEnum], read_int: Reader) -> Reader:
    members = members_of(enum)

    def read(buf: bytes, at: int, budget: Budget) -> tuple[IntEnum, int]:
        number, at = read_int(buf, at, budget)
        if number not in members:
            raise Mismatch(f"is {number}, which is no {enum.__name__}")
        return members[number], at

    return read


def text_reader(read_bytes: Reader) -> Reader:
    def read(buf: bytes, at: int, budget: Budget) -> tuple[str, int]:
        raw, at = read_bytes(buf, at, budget)
        try:
            return raw.decode(), at
        except UnicodeDecodeError:
            raise Mismatch("is not valid UTF-8") from None

    return read


def admit(shape: Shape, kinds: Sequence[int | None], count: int, room: int, budget: Budget) -> None:
    """Checks a container's header, before anything is done in proportion to its count."""
    if not 0 <= count <= room:
        raise Malformed(f"a container of {count} elements does not fit in its message")
    if count:
        for part, kind in zip(shape.parts, kinds, strict=True):
            if kind != part.kind:
                raise Mismatch(f"must be {shape}, but holds {_kind_name(kind)}")
            budget.spend(count * 4 if kind == Kind.STRUCT else count)


def read_items(read: Reader, count: int, buf: bytes, at: int, budget: Budget) -> tuple[list[Any], int]:
    items: list[Any] = []
    try:
        for _ in range(count):
            item, at = read(buf, at, budget)
            items.append(item)
    except Mismatch as mismatch:
        raise mismatch.inside(f"[{len(items)}]") from None
    return items, at


def read_pairs(
    read_key: Reader, read_value: Reader, count: int, buf: bytes, at: int, budget: Budget
) -> tuple[dict[Any, Any], int]:
    pairs = {}
    for _ in range(count):
        try:
            key, at = read_key(buf, at, budget)
        except Mismatch as mismatch:
            raise Mismatch(f"has a key that {mismatch.problem}") from None
        try:
            pairs[key], at = read_value(buf, at, budget)
        except Mismatch as mismatch:
            raise mismatch.inside(f"[{key!r:.40}]") from None
    return pairs, at


def constructor(cls: type[Record]) -> Callable[..., Record]:
    """Raises TypeError unless its arguments make a valid `cls`; `why_invalid` then tells the reason."""
    if not issubclass(cls, Choice):
        return cls

    def construct(**values: Any) -> Record:
        if len(values) != 1:
            raise TypeError
        return cls(**values)

    return construct


def why_invalid(cls: type[Record], leading: int, values: Mapping[str, Any]) -> Mismatch:
    """For a struct of which the first `leading` fields were read, and then `values`."""
    for index, field in enumerate(fields_of(cls)):
        if index < leading and field.attribute in values:
            return Mismatch("is given twice", f".{field.name}")
        if index >= leading and field.required and field.attribute not in values:
            return Mismatch("is missing", f".{field.name}")
    return Mismatch(f"must have exactly one field set, not {len(values)}")


def wrong_kind(field: Field, kind: int | None) -> Mismatch:
    return Mismatch(f"must be {field.shape}, not {_kind_name(kind)}", f".{field.name}")


def _kind_name(kind: int | None) -> str:
    for known in Kind:
        if known == kind:
            return known.name.lower()
    raise Malformed("message has a value of no Thrift type")
