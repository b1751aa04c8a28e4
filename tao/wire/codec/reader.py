"""Reading Thrift's binary and compact protocols, without the IDL. Nothing is read past `end`."""

from tao.native import memory
from tao.wire.codec.kinds import (
    BOOL,
    DOUBLE,
    I8,
    I16,
    I32,
    I64,
    KINDS_BY_CODE,
    LIST,
    LONG_LIST,
    MAP,
    SET,
    STRING,
    STRUCT,
    TRUE_CODE,
    UUID,
)
from tao.wire.codec.mismatches import CutShort, Malformed, Mismatch, no_such_type

_MAX_NAME = 256
_TWO_TO_32 = 2**32
_NO_FLAG = -1
# A level of a skip is three words: the elements left (or this, for a struct), and their two kinds.
_IN_STRUCT = -1


class Reader:
    def __init__(self, max_nesting: int, max_values: int) -> None:
        """`max_values` bounds the work on a message. Its size does not: an empty struct is one byte."""
        self.max_nesting = max_nesting
        self.max_values = max_values
        self._levels = bytearray()

    def open(self, buffer: bytearray, at: int, end: int, compact: bool) -> None:
        self.reopen(buffer, at, end)
        self.compact = compact
        self.values_left = self.max_values
        self._field_flag = _NO_FLAG

    def reopen(self, buffer: bytearray, at: int, end: int) -> None:
        """Goes on with the same message, which may have moved and grown."""
        self.buffer = buffer
        self.at = at
        self.end = end
        self.needed = 0  # After CutShort: the least that `end` would have had to be.

    def message_header(self) -> None:
        """Sets `message_kind`, `seqid`, `name_at` and `name_size`."""
        if self.compact:
            start = self.fixed(2)
            if start & 0xFF1F != 0x8201:
                raise Malformed("message is not in Thrift's compact protocol")
            self.message_kind = start >> 5 & 7
            self.seqid = memory.multiply(self._unsigned(), _TWO_TO_32) >> 32
            self._name(self._unsigned())
        else:
            start = self.fixed(4)
            if start >= 0:  # The non-strict form has no version, and starts with the name.
                self._name(start)
                self.message_kind = self.fixed(1)
            elif start >> 8 == -0x7FFF00:
                self.message_kind = start & 0xFF
                self._name(self.fixed(4))
            else:
                raise Malformed("message is not in Thrift's binary protocol")
            self.seqid = self.fixed(4)
        if not 1 <= self.message_kind <= 4:
            raise Malformed(f"message is of unknown kind {self.message_kind}")

    def _name(self, size: int) -> None:
        if not 0 <= size <= _MAX_NAME:
            raise Malformed(f"method name is longer than {_MAX_NAME} bytes")
        self.name_size = size
        self.name_at = self.take(size)

    def take(self, size: int) -> int:
        """Passes over some bytes, and returns where they start."""
        start = self.at
        if size > self.end - start:
            self.needed = start + size
            raise CutShort
        self.at = start + size
        return start

    def fixed(self, width: int) -> int:
        return memory.load(self.buffer, self.take(width), width)

    def _varint_size(self) -> int:
        size = self._varint_size_at(self.at)
        if size > 10:
            raise Malformed("message has a number of more than ten bytes")
        self.take(size)
        return size

    def _varint_size_at(self, start: int) -> int:
        """At most 11. If the number is cut short, it reaches past `end`."""
        buffer, last, stop = self.buffer, start, min(self.end, start + 10)
        while last < stop and memory.byte(buffer, last) > 0x7F:
            last += 1
        return last + 1 - start

    def _unsigned(self) -> int:
        """A length or a sequence id, in the compact protocol."""
        size = self._varint_size()
        value = 0
        for index in range(size):
            if value >> 32:
                raise Malformed("message has a length of more than 32 bits")
            value = value << 7 | memory.byte(self.buffer, self.at - 1 - index) & 0x7F
        return value

    def length(self) -> int:
        size = self._unsigned() if self.compact else self.fixed(4)
        if size < 0:
            raise Malformed("message has a negative length")
        return size

    def integer(self, kind: int) -> int:
        if not self.compact or kind == I8:
            if kind == I64:
                return self.fixed(8)
            return self.fixed(4) if kind == I32 else self.fixed(self._width(kind))
        size = self._varint_size()
        value = memory.load_zigzag(self.buffer, self.at - size, size)
        bits = 64 if kind == I64 else 32 if kind == I32 else 16
        if not -1 <= value >> bits - 1 <= 0 or (size == 10 and memory.byte(self.buffer, self.at - 1) > 1):
            raise Mismatch(f"does not fit in an i{bits}")
        return value

    def flag(self) -> bool:
        if self._field_flag != _NO_FLAG:
            value, self._field_flag = self._field_flag, _NO_FLAG
            return value != 0
        return self.fixed(1) == TRUE_CODE if self.compact else self.fixed(1) != 0

    def double_bits(self) -> int:
        return memory.swap_bytes(self.fixed(8)) if self.compact else self.fixed(8)

    def field(self, previous_id: int) -> int:
        """The next field's kind, or 0 at the end of its struct. Sets `field_id`."""
        tag = memory.byte(self.buffer, self.take(1))
        if tag == 0:
            return 0
        if not self.compact:
            self.field_id = self.fixed(2)
            return tag
        self.field_id = previous_id + (tag >> 4) if tag > 0x0F else self.integer(I32)
        kind = memory.byte(KINDS_BY_CODE, tag & 0x0F)
        if kind == 0:
            raise no_such_type()
        if kind == BOOL:
            self._field_flag = tag & 0x0F == TRUE_CODE
        return kind

    def number_fields(self, kinds: bytearray, words: bytearray, block: int) -> int:
        """Reads a struct's first fields, while they are in order and are the numbers that `kinds` has by id.

        They are all that most calls have. It sets their words and the mask in the parser's `block`, and
        returns the last one's id, or 0. Whatever might be wrong it leaves unread.
        """
        buffer, at, present, last_id, bit = self.buffer, self.at, 0, 0, 1
        while at + 3 <= self.end:
            tag = memory.byte(buffer, at)
            if self.compact:
                kind, field_id, at = memory.byte(KINDS_BY_CODE, tag & 0x0F), last_id + (tag >> 4), at + 1
            else:
                kind, field_id, at = tag, memory.load(buffer, at + 1, 2), at + 3
            if not (kind and last_id < field_id < len(kinds) and memory.byte(kinds, field_id) == kind):
                break
            size = self._varint_size_at(at) if self.compact else 8 if kind == I64 else 4
            if at + size > self.end or size > (9 if kind == I64 else 4):
                break
            value = memory.load_zigzag(buffer, at, size) if self.compact else memory.load(buffer, at, size)
            memory.set_word(words, block + 1 + field_id, value)
            self.at = at = at + size
            last_id, present = field_id, present | bit << field_id
        memory.set_word(words, block, present)
        return last_id

    def container(self, is_map: bool) -> int:
        """The number of elements or pairs. Sets `key_kind` and `element_kind`, which are one for a list."""
        if not self.compact:
            self.key_kind = self.fixed(1)
            self.element_kind = self.fixed(1) if is_map else self.key_kind
            count = self.length()
        else:
            count = self.length() if is_map else 1
            codes = self.fixed(1) & 0xFF if count else 0
            self.element_kind = memory.byte(KINDS_BY_CODE, codes & 0x0F)
            self.key_kind = memory.byte(KINDS_BY_CODE, codes >> 4) if is_map else self.element_kind
            if not is_map:
                count = self.length() if codes >> 4 == LONG_LIST else codes >> 4
        # Each element takes a byte at least, so a count that cannot be true is found out at once.
        self.at = self.take(count)
        return count

    def spend(self, values: int) -> None:
        self.values_left -= values
        if self.values_left < 0:
            raise Mismatch(f"has too many values: the limit for a message is about {self.max_values}")

    def begin_skip(self, kind: int, depth: int) -> None:
        """`depth` is that of the struct that holds the value."""
        self._due_kind = kind
        self._outer_depth = depth
        self._level_count = 0

    def skip(self) -> None:
        """Passes over the value. After CutShort it can be called again, from `resume_at`, with more bytes."""
        while self._due_kind or self._level_count:
            self.resume_at = self.at
            if self._due_kind:
                self._skip_or_enter(self._due_kind)
                self._due_kind = 0
                continue
            top = 3 * (self._level_count - 1)
            left = memory.word(self._levels, top)
            if left == _IN_STRUCT:
                self._due_kind = self._skip_numbers()
            elif left:
                memory.set_word(self._levels, top, left - 1)
                self._due_kind = memory.word(self._levels, top + 1 + (left & 1))
                if not self._due_kind:
                    raise no_such_type()
            if not self._due_kind:
                self._level_count -= 1

    def _skip_numbers(self) -> int:
        """Passes over a struct's fields while they are numbers, as most are. Returns the next one's kind."""
        kind = self.field(0)
        while kind in (I32, I64):
            if self.compact:
                self._varint_size()
            else:
                self.take(8 if kind == I64 else 4)
            self.spend(1)
            self.resume_at = self.at
            kind = self.field(0)
        self.spend(kind != 0)
        return kind

    def _skip_or_enter(self, kind: int) -> None:
        if kind == BOOL:
            self.flag()
        elif self._width(kind):
            self.take(self._width(kind))
        elif kind in (I16, I32, I64):
            self._varint_size()
        elif kind == STRING:
            self.take(self.length())
        elif kind == STRUCT:
            self._enter(_IN_STRUCT)
        elif kind in (LIST, SET, MAP):
            count = self.container(kind == MAP)
            key_width, width = self._width(self.key_kind), self._width(self.element_kind)
            if key_width and width:
                self.take(count * (key_width + width if kind == MAP else width))
                count = 0
            count *= 2 if kind == MAP else 1
            self._enter(count)
            self.spend(2 + count)
        else:
            raise no_such_type()

    def _enter(self, elements: int) -> None:
        if self._outer_depth + self._level_count >= self.max_nesting:
            raise Malformed(f"message is nested deeper than the limit of {self.max_nesting}")
        top = 3 * self._level_count
        memory.reserve(self._levels, 8 * (top + 3))
        memory.set_word(self._levels, top, elements)
        memory.set_word(self._levels, top + 1, self.key_kind if elements > 0 else 0)
        memory.set_word(self._levels, top + 2, self.element_kind if elements > 0 else 0)
        self._level_count += 1

    def _width(self, kind: int) -> int:
        """0 unless every value of the kind has the same size."""
        if kind in (BOOL, I8):
            return 1
        if kind in (DOUBLE, UUID):
            return 8 if kind == DOUBLE else 16
        if self.compact:
            return 0
        return 8 if kind == I64 else 4 if kind == I32 else 2 if kind == I16 else 0
