"""Messages as Python objects: building them from what the parser found, and encoding them.

Both directions are ours rather than thriftpy2's. Its decoders trust lengths and types, and its encoders
leave out a required field that is None and turn 1.5 into 1. Here every value is checked against the IDL.
"""

from array import array
from collections.abc import Iterator, Mapping
from typing import Any

from tao.native import memory
from tao.wire.codec.kinds import BOOL, DOUBLE, I16, I32, I64, LIST, MAP, SET, STRING, STRUCT
from tao.wire.codec.mismatches import Mismatch, not_one_field, wrong_value
from tao.wire.codec.parser import Parser, Plan
from tao.wire.codec.writer import Writer

_MISFITS = (Mismatch, TypeError, ValueError, KeyError, OverflowError)
_COLLECTIONS = (list, tuple, set, frozenset, range, array)
_FLAGS = {False: False, True: True}


# Values that are partly written, with the innermost last. Each is a struct with the index of its next field,
# or an iterator over a container with the number of items that are left.
Unfinished = list[tuple[Plan, Any, int]]


class _StepEnded(Exception):
    """Stops the encoding. As it rises, each enclosing struct or container notes where to resume."""

    def __init__(self) -> None:
        self.innermost_first: Unfinished = []


class SharedRecord:
    """Stands in for a small record that goes into many messages, so that it is encoded only once."""

    def __init__(self, record: Any) -> None:
        self.record = record
        self.binary: bytes | None = None
        self.compact: bytes | None = None


class Builder:
    """Builds in steps of so many values, so that a huge message need not hold up the event loop.

    The first step gives the whole record, with containers that later steps fill.
    """

    def __init__(self, parser: Parser, step: int) -> None:
        self.unfinished: list[tuple[Any, Plan, int, int]] = []
        self._parser = parser
        self._step = self._left = step

    def resume(self) -> None:
        self._left = self._step
        while self.unfinished and self._left > 0:
            built, plan, container, start = self.unfinished.pop()
            self._fill(built, plan, container, start)

    def build(self, plan: Plan, value: int) -> Any:
        kind = plan.kind
        self._left -= 1
        if kind == STRUCT:
            return self._record(plan, value)
        if kind == STRING:
            self._left -= self._parser.string_size(value) >> 8
            return self._parser.to_text(value) if plan.is_text else self._parser.to_bytes(value)
        if kind in (LIST, SET, MAP):
            return self._fill([] if kind == LIST else set() if kind == SET else {}, plan, value, 0)
        if kind == BOOL:
            return value != 0
        if kind == DOUBLE:
            return memory.bits_to_double(value)
        return plan.members[value] if plan.member_mask else value

    def _record(self, plan: Plan, block: int) -> Any:
        values = []
        for field in plan.fields:
            if self._parser.has(block, field.id):
                values.append(self.build(field, self._parser.get(block, field.id)))
            else:
                values.append(field.default if field.default_factory is None else field.default_factory())
        if plan.by_keyword:
            return plan.python(**dict(zip([field.attribute for field in plan.fields], values, strict=True)))
        return plan.python(*values)

    def _fill(self, built: Any, plan: Plan, container: int, start: int) -> Any:
        parser = self._parser
        for index in range(start, parser.count(container)):
            if self._left <= 0:
                self.unfinished.append((built, plan, container, index))
                break
            if plan.kind == LIST:
                built.append(self.build(plan.element, parser.element(container, index)))
            elif plan.kind == SET:
                built.add(self.build(plan.element, parser.element(container, index)))
            else:
                key = self.build(plan.key, parser.element(container, 2 * index))
                built[key] = self.build(plan.element, parser.element(container, 2 * index + 1))
        return built


def write_record(writer: Writer, plan: Plan, record: Any) -> None:
    """Raises InvalidArgument, naming the field, for a value that does not fit its type."""
    try:
        _write_struct(writer, plan, record, 0)
    except Mismatch as mismatch:
        raise mismatch.as_error(plan.python) from None


def write_within(writer: Writer, plan: Plan, value: Any, size: int) -> Unfinished | None:
    """Stops if its containers go on past about `size` bytes, and then returns the rest, for `write_more`."""
    writer.limit = writer.at + size
    try:
        _write_value(writer, plan, value)
    except _StepEnded as ended:
        return ended.innermost_first[::-1]
    finally:
        writer.limit = 0
    return None


def write_more(writer: Writer, unfinished: Unfinished, size: int) -> None:
    """Writes about `size` more bytes, and leaves the rest in `unfinished`."""
    writer.limit = writer.at + size
    try:
        while unfinished:
            plan, value, number = unfinished.pop()
            if plan.kind == STRUCT:
                _write_struct(writer, plan, value, number)
            else:
                _write_items(writer, plan, value, number)
    except _StepEnded as ended:
        unfinished += reversed(ended.innermost_first)
    finally:
        writer.limit = 0


def _write_struct(writer: Writer, plan: Plan, record: Any, start: int) -> None:
    """The fields before the index `start` have been written already."""
    if type(record) is not plan.python:
        raise TypeError
    previous_id = written = 0
    for index, field in enumerate(plan.fields):
        value = getattr(record, field.attribute)
        if value is None:
            if plan.required_mask & field.bit:
                raise Mismatch("is missing").in_field(field.name)
            continue
        try:
            if index >= start:
                _write_field(writer, field, previous_id, value)
        except _StepEnded as ended:
            ended.innermost_first.append((plan, record, index + 1))
            raise
        except _MISFITS as error:
            raise wrong_value(field.shape, value, error).in_field(field.name) from None
        previous_id = field.id
        written += 1
    if plan.is_choice and written != 1:
        raise not_one_field(written)
    writer.end_struct()


def _write_shared(writer: Writer, plan: Plan, shared: SharedRecord) -> None:
    if type(shared.record) is not plan.python:
        raise TypeError
    encoded = shared.compact if writer.compact else shared.binary
    if encoded is None:
        # A writer of its own has no limit, so no step ends inside the record.
        alone = Writer(writer.compact)
        _write_struct(alone, plan, shared.record, 0)
        encoded = alone.to_bytes()
        if writer.compact:
            shared.compact = encoded
        else:
            shared.binary = encoded
    writer.raw(encoded)


def _write_field(writer: Writer, field: Plan, previous_id: int, value: Any) -> None:
    if field.kind == BOOL:
        writer.flag_field(field.id, previous_id, _FLAGS[value])
    else:
        writer.field(field.kind, field.id, previous_id)
        _write_value(writer, field, value)


def _write_value(writer: Writer, plan: Plan, value: Any) -> None:
    kind = plan.kind
    if kind == STRUCT and type(value) is SharedRecord:
        _write_shared(writer, plan, value)
    elif kind == STRUCT:
        _write_struct(writer, plan, value, 0)
    elif kind == STRING:
        if not isinstance(value, str if plan.is_text else (bytes, bytearray, memoryview)):
            raise TypeError
        writer.binary(value.encode() if isinstance(value, str) else bytes(value))
    elif kind in (LIST, SET):
        if not isinstance(value, _COLLECTIONS):
            raise TypeError
        writer.list_header(plan.element.kind, len(value))
        _write_items(writer, plan, iter(value), len(value))
    elif kind == MAP:
        if not isinstance(value, dict) and not isinstance(value, Mapping):
            raise TypeError
        writer.map_header(plan.key.kind, plan.element.kind, len(value))
        _write_items(writer, plan, iter(value.items()), len(value))
    elif kind == BOOL:
        writer.flag(_FLAGS[value])
    elif kind == DOUBLE:
        if not hasattr(value, "__float__"):
            raise TypeError
        writer.double_bits(memory.double_to_bits(float(value)))
    else:
        number = memory.to_i64(plan.members[value] if plan.member_mask else value)
        if not -1 <= number >> (63 if kind == I64 else 31 if kind == I32 else 15 if kind == I16 else 7) <= 0:
            raise OverflowError
        writer.integer(kind, number)


def _write_items(writer: Writer, plan: Plan, items: Iterator[Any], left: int) -> None:
    """The items of a map are pairs."""
    for index, item in enumerate(items):
        key, value = None, item
        if plan.kind == MAP:
            key, value = item
            try:
                _write_value(writer, plan.key, key)
            except _MISFITS as error:
                raise wrong_value(plan.key.shape, key, error).in_key() from None
        left -= 1
        try:
            _write_value(writer, plan.element, value)
            if left and 0 < writer.limit < writer.at:
                raise _StepEnded
        except _StepEnded as ended:
            ended.innermost_first.append((plan, items, left))
            raise
        except _MISFITS as error:
            mismatch = wrong_value(plan.element.shape, value, error)
            raise mismatch.in_element(key if plan.kind == MAP else index) from None
