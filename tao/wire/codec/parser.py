"""Checks a struct against the IDL, and lays its values out as words, with no Python object for any.

A value is one word. A number is itself, and a string is its place in the message. A struct is the index of
a block: a mask of the fields that are present, and then a word for each field id. A container is the index
of its count, which its elements follow; a map's are key, value, key, value.
"""

from enum import IntEnum
from functools import cache

from tao.messages.schema import Choice, Field, Kind, Record, Shape, fields_of
from tao.native import memory
from tao.wire.codec.kinds import BOOL, DOUBLE, LIST, MAP, SET, STRING, STRUCT
from tao.wire.codec.mismatches import Malformed, Mismatch, not_one_field, wrong_kind
from tao.wire.codec.reader import Reader

_MAX_BIT = 62
_MAX_DEPTH = 16  # Of the IDL's own types, which do not recurse.
_KEPT_BYTES = 65536


class Plan:
    """A type of the IDL, and the field that has it if any, in the form that compiled code reads."""

    def __init__(self, shape: Shape, field: Field | None = None) -> None:
        self.shape = shape
        self.kind = shape.kind
        self.python = shape.python
        self.is_text = shape.python is str
        self.name = "" if field is None else field.name
        self.id = -1 if field is None else field.id
        self.bit = 0 if field is None else _mask([field.id])
        self.attribute = "" if field is None else field.attribute
        self.default = None if field is None else field.default
        self.default_factory = None if field is None else field.default_factory
        self.key = Plan(shape.parts[0]) if shape.parts else self
        self.element = Plan(shape.parts[-1]) if shape.parts else self
        self.members = {int(each): each for each in shape.python} if issubclass(shape.python, IntEnum) else {}
        self.member_mask = _mask(list(self.members))
        fields = fields_of(shape.python) if shape.kind == Kind.STRUCT else ()
        self.fields = [Plan(each.shape, each) for each in fields]
        self.by_id: list[Plan | None] = [None] * _mask([each.id for each in fields]).bit_length()
        for index, each in enumerate(fields):
            self.by_id[each.id] = self.fields[index]
        self.required_mask = _mask([each.id for each in fields if each.required])
        self.is_choice = issubclass(shape.python, Choice)
        self.is_number = shape.kind in (Kind.I8, Kind.I16, Kind.I32, Kind.I64) and not self.members
        self.number_kinds = bytearray(len(self.by_id))
        for part in self.fields:
            if part.is_number and part.kind in (Kind.I32, Kind.I64) and not self.is_choice:
                self.number_kinds[part.id] = part.kind
        self.starts_with_number = bool(fields) and self.number_kinds[fields[0].id] != 0
        self.by_keyword = bool(fields) and len(shape.python.__match_args__) < len(fields)


def _mask(numbers: list[int]) -> int:
    if [number for number in numbers if not 0 <= number <= _MAX_BIT]:
        raise ValueError(f"field ids and enum values must be from 0 to {_MAX_BIT}")
    return sum([1 << number for number in numbers])


@cache
def plan_of(cls: type[Record]) -> Plan:
    return Plan(Shape(Kind.STRUCT, cls))


class Parser:
    def __init__(self, max_nesting: int, max_values: int) -> None:
        self.reader = Reader(max_nesting, max_values)
        self.words = bytearray(512)
        self.used = 0
        # For errors, two words a depth: the field's id or the element's place, or -1; and the container.
        self._path = bytearray(16 * _MAX_DEPTH)

    def parse(self, plan: Plan) -> int:
        """The struct that fills the rest of the reader's bytes. Raises InvalidArgument or Malformed."""
        try:
            return self.parse_without_paths(plan)
        except Mismatch as mismatch:
            raise self._located(mismatch, plan, 1).as_error(plan.python) from None

    def parse_without_paths(self, plan: Plan) -> int:
        """For a caller that will not report the error: it raises a bare Mismatch."""
        self.used = 0
        block = self._struct(plan, 1)
        if self.reader.at != self.reader.end:
            raise Malformed("message has bytes after its end")
        return block

    def release(self) -> None:
        """Lets go of the message, and of the room that a large one took."""
        if len(self.words) > _KEPT_BYTES:
            self.words = bytearray(512)
        self.reader.open(self.words, 0, 0, False)

    def has(self, block: int, field_id: int) -> bool:
        return memory.word(self.words, block) >> field_id & 1 != 0

    def get(self, block: int, field_id: int) -> int:
        """A field that is present."""
        return memory.word(self.words, block + 1 + field_id)

    def get_or(self, block: int, field_id: int, default: int) -> int:
        return self.get(block, field_id) if self.has(block, field_id) else default

    def count(self, container: int) -> int:
        return memory.word(self.words, container)

    def element(self, container: int, index: int) -> int:
        return memory.word(self.words, container + 1 + index)

    def string_at(self, string: int) -> int:
        return string >> 31

    def string_size(self, string: int) -> int:
        return string & 0x7FFFFFFF

    def to_bytes(self, string: int) -> bytes:
        return memory.to_bytes(self.reader.buffer, self.string_at(string), self.string_size(string))

    def to_text(self, string: int) -> str:
        return memory.to_text(self.reader.buffer, self.string_at(string), self.string_size(string))

    def _allocate(self, words: int) -> int:
        start = self.used
        self.used += words
        memory.reserve(self.words, 8 * self.used)
        return start

    def _value(self, plan: Plan, depth: int) -> int:
        reader, kind = self.reader, plan.kind
        if kind == STRUCT:
            return self._struct(plan, depth)
        if kind in (LIST, SET, MAP):
            return self._container(plan, depth)
        if kind == STRING:
            return self._string(plan)
        if kind == BOOL:
            return reader.flag()
        if kind == DOUBLE:
            return reader.double_bits()
        number = reader.integer(kind)
        is_member = 0 <= number <= _MAX_BIT and plan.member_mask >> number & 1 != 0
        if plan.member_mask and not is_member:
            if number == 0 and plan.default is not None:  # Go cannot leave such a field out, and sends 0.
                return memory.to_i64(plan.default)
            raise Mismatch(f"is {number}, which is no {plan.python.__name__}")
        return number

    def _string(self, plan: Plan) -> int:
        size = self.reader.length()
        at = self.reader.take(size)
        if plan.is_text and not memory.is_ascii(self.reader.buffer, at, size):
            try:
                memory.to_text(self.reader.buffer, at, size)
            except UnicodeDecodeError:
                raise Mismatch("is not valid UTF-8") from None
        return at << 31 | size

    def _struct(self, plan: Plan, depth: int) -> int:
        reader, by_id, path = self.reader, plan.by_id, self._path
        block = self._allocate(1 + len(by_id))
        present = found = field_id = 0
        if plan.starts_with_number:
            field_id = reader.number_fields(plan.number_kinds, self.words, block)
            present = memory.word(self.words, block)
        while True:
            memory.set_word(path, 2 * depth, -1)
            kind = reader.field(field_id)
            if not kind:
                break
            field_id = reader.field_id
            field = by_id[field_id] if 0 <= field_id < len(by_id) else None
            if field is None:
                reader.spend(4)
                reader.begin_skip(kind, depth)
                reader.skip()
                continue
            memory.set_word(path, 2 * depth, field_id)
            if kind != field.kind or present & field.bit:
                memory.set_word(path, 2 * depth + 2, -1)
                raise (
                    wrong_kind(field.shape, "not", kind) if kind != field.kind else Mismatch("is given twice")
                )
            value = reader.integer(kind) if field.is_number else self._value(field, depth + 1)
            memory.set_word(self.words, block + 1 + field_id, value)
            present |= field.bit
            found += 1
        if plan.required_mask & ~present:
            raise _first_missing(plan, present)
        if plan.is_choice and found != 1:
            raise not_one_field(found)
        # A message may have very many choices, and taking new memory is most of the cost of parsing it. So a
        # choice's block is cut after its one field, unless that field's own block or container comes next.
        if plan.is_choice and self.used == block + 1 + len(by_id):
            while not present >> (self.used - block - 2):
                self.used -= 1
        memory.set_word(self.words, block, present)
        return block

    def _container(self, plan: Plan, depth: int) -> int:
        reader, path, is_map = self.reader, self._path, plan.kind == MAP
        memory.set_word(path, 2 * depth, -1)
        count = reader.container(is_map)
        if count and reader.key_kind != plan.key.kind:
            raise wrong_kind(plan.shape, "but holds", reader.key_kind)
        if count and reader.element_kind != plan.element.kind:
            raise wrong_kind(plan.shape, "but holds", reader.element_kind)
        reader.spend(count * (is_map + (4 if plan.element.kind == STRUCT else 1)))
        container = self._allocate(1 + (count << is_map))
        memory.set_word(self.words, container, count)
        memory.set_word(path, 2 * depth + 1, container)
        for place in range(count << is_map):
            memory.set_word(path, 2 * depth, place)
            part = plan.element if place & 1 else plan.key  # In a list, `key` is `element`.
            value = reader.integer(part.kind) if part.is_number else self._value(part, depth + 1)
            memory.set_word(self.words, container + 1 + place, value)
        return container

    def _located(self, mismatch: Mismatch, plan: Plan, depth: int) -> Mismatch:
        """With the path from here down to where parsing stopped."""
        place = memory.word(self._path, 2 * depth)
        if place < 0 or plan.kind not in (STRUCT, LIST, SET, MAP):
            return mismatch
        if plan.kind == STRUCT:
            field = plan.by_id[place]
            assert field is not None
            return self._located(mismatch, field, depth + 1).in_field(field.name)
        if plan.kind != MAP:
            return self._located(mismatch, plan.element, depth + 1).in_element(place)
        if not place & 1:
            return mismatch.in_key()
        key = self.element(memory.word(self._path, 2 * depth + 1), place - 1)
        return self._located(mismatch, plan.element, depth + 1).in_element(
            self.to_text(key) if plan.key.is_text else key
        )


def _first_missing(plan: Plan, present: int) -> Mismatch:
    missing = [each for each in plan.fields if plan.required_mask & ~present & each.bit]
    return Mismatch("is missing").in_field(missing[0].name)
