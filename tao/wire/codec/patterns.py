"""Parses arguments that differ from an earlier call's only in their numbers, as those of most reads do.

A pattern has that call's bytes and the parser's words for them. A pattern is used only if everything but the
numbers is the same, so it gives exactly what the parser would.
"""

from array import array

from tao.native import memory
from tao.wire.codec.kinds import I32, I64, LIST, SET, STRUCT
from tao.wire.codec.parser import Parser, Plan

_MIN_BYTES = 8
_MAX_BYTES = 256
_RELEARN_AFTER = 256  # Learning costs as much as ten parses.


class Pattern:
    def __init__(self, size: int, compact: bool) -> None:
        self.mismatches = 0
        self._size = size
        self._compact = compact
        self._message = bytearray()  # Stays empty if the arguments have anything that a pattern cannot match.
        self._mask = bytearray(b"\xff" * size)
        self._words = bytearray()
        # Three words for each number: its index among the parser's words, and the place and size of its
        # bytes.
        self._numbers = bytearray()

    def apply(self, parser: Parser) -> bool:
        """False if the reader's bytes do not match."""
        reader, last = parser.reader, self._size - 8
        buffer, start, message, mask, at = reader.buffer, reader.at, self._message, self._mask, 0
        if not message:
            return False
        while at < self._size:
            at = min(at, last)
            if (memory.load(buffer, start + at, 8) ^ memory.load(message, at, 8)) & memory.load(mask, at, 8):
                return False
            at += 8
        words, numbers = parser.words, self._numbers
        memory.reserve(words, len(self._words))
        memory.copy(words, 0, self._words, 0, len(self._words))
        for place in range(len(numbers) // 24):
            at, size = start + memory.word(numbers, 3 * place + 1), memory.word(numbers, 3 * place + 2)
            value = memory.load_zigzag(buffer, at, size) if self._compact else memory.load(buffer, at, size)
            memory.set_word(words, memory.word(numbers, 3 * place), value)
        return True

    def learn(self, parser: Parser, plan: Plan, start: int) -> None:
        """Takes the arguments that have just been parsed."""
        reader = parser.reader
        reader.open(reader.buffer, start, reader.end, reader.compact)
        if self._note_value(parser, plan, 0, start):
            self._message = reader.buffer[start : reader.end]
            self._words = parser.words[: 8 * parser.used]

    def _note_value(self, parser: Parser, plan: Plan, value: int, start: int) -> bool:
        reader = parser.reader
        if plan.kind in (LIST, SET):
            for index in range(reader.container(False)):
                if not self._note_word(parser, plan.element, value + 1 + index, start):
                    return False
            return True
        if plan.kind != STRUCT:
            return False
        field_id = 0
        while reader.field(field_id):
            field_id = reader.field_id
            field = plan.by_id[field_id] if 0 <= field_id < len(plan.by_id) else None
            if field is None or not self._note_word(parser, field, value + 1 + field_id, start):
                return False
        return True

    def _note_word(self, parser: Parser, plan: Plan, word: int, start: int) -> bool:
        """Flags and enums stay part of the pattern."""
        reader = parser.reader
        at = reader.at - start
        if plan.python is bool:
            reader.flag()
            return True
        if plan.kind not in (I32, I64):
            return self._note_value(parser, plan, memory.word(parser.words, word), start)
        reader.integer(plan.kind)
        size = reader.at - start - at
        if not plan.is_number:
            return True
        # In the compact protocol, the top bits say where a number ends, and the longest can overflow.
        if self._compact and size > (9 if plan.kind == I64 else 4):
            return False
        self._mask[at : at + size] = (b"\x80" if self._compact else b"\x00") * size
        self._numbers += array("q", [word, at, size]).tobytes()
        return True


class Patterns:
    """The patterns of one method, by the size of its arguments."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._by_size: list[Pattern | None] = [None] * (2 * _MAX_BYTES)

    def apply(self, parser: Parser) -> bool:
        """Whether a pattern matches the reader's bytes. If so, the arguments are the parser's block 0."""
        size = parser.reader.end - parser.reader.at
        pattern = self._by_size[2 * size + parser.reader.compact] if size < _MAX_BYTES else None
        return pattern is not None and pattern.apply(parser)

    def parse(self, parser: Parser) -> int:
        """As `Parser.parse_without_paths`."""
        if self.apply(parser):
            return 0
        start, compact = parser.reader.at, parser.reader.compact
        size = parser.reader.end - start
        block = parser.parse_without_paths(self._plan)
        if not _MIN_BYTES <= size < _MAX_BYTES:
            return block
        pattern = self._by_size[2 * size + compact]
        if pattern is None or pattern.mismatches == _RELEARN_AFTER:
            pattern = self._by_size[2 * size + compact] = Pattern(size, compact)
            pattern.learn(parser, self._plan, start)
        pattern.mismatches += 1
        return block
