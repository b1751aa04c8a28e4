"""Writing Thrift's binary and compact protocols, without the IDL, into a buffer that grows."""

from tao.native import memory
from tao.wire.codec.kinds import (
    BOOL,
    CODES_BY_KIND,
    FALSE_CODE,
    FRAMED,
    HEADER,
    HEADER_MAGIC,
    I8,
    I32,
    I64,
    LONG_LIST,
    LOW_32_BITS,
    STRING,
    TRUE_CODE,
)


class Writer:
    """What has been written is `buffer[:at]`."""

    def __init__(self, compact: bool) -> None:
        self.buffer = bytearray(256)
        self.at = 0
        self.compact = compact
        self.limit = 0  # If set, `records` ends its step in a container that goes past it.

    def to_bytes(self) -> bytes:
        return memory.to_bytes(self.buffer, 0, self.at)

    def take(self) -> bytearray:
        """What has been written, without a copy. The writer starts again."""
        taken, self.buffer = self.buffer, bytearray(256)
        del taken[self.at :]
        self.at = 0
        return taken

    def begin_frame(self, framing: int, frame_id: int) -> int:
        """Returns where it starts, for `end_frame`."""
        start = self.at
        if framing == FRAMED:
            self.fixed(4, 0)
        elif framing == HEADER:
            self.fixed(8, HEADER_MAGIC << 16)
            self.fixed(4, frame_id)
            self.fixed(2, 1)  # One word follows: the protocol's id, no transforms, and padding.
            self.fixed(4, 2 << 24 if self.compact else 0)
        return start

    def end_frame(self, framing: int, start: int) -> None:
        if framing in (FRAMED, HEADER):
            memory.store(self.buffer, start, 4, self.at - start - 4)

    def message_header(self, name: bytes, kind: int, seqid: int) -> None:
        if self.compact:
            self.fixed(2, 0x8201 | kind << 5)
            self.length(seqid & LOW_32_BITS)
            self.binary(name)
        else:
            self.fixed(4, -0x7FFF0000 | kind)
            self.binary(name)
            self.fixed(4, seqid)

    def fixed(self, width: int, value: int) -> None:
        self.at = memory.append(self.buffer, self.at, width, value)

    def length(self, value: int) -> None:
        if self.compact:
            while value > 0x7F:
                self.fixed(1, value | 0x80)
                value >>= 7
            self.fixed(1, value)
        else:
            self.fixed(4, value)

    def integer(self, kind: int, value: int) -> None:
        if kind == I8:
            self.fixed(1, value)
        elif self.compact:
            memory.reserve(self.buffer, self.at + 10)
            self.at = memory.store_zigzag(self.buffer, self.at, value)
        elif kind == I64:
            self.fixed(8, value)
        elif kind == I32:
            self.fixed(4, value)
        else:
            self.fixed(2, value)

    def flag(self, value: bool) -> None:
        self.fixed(1, FALSE_CODE if self.compact and not value else value)

    def double_bits(self, bits: int) -> None:
        self.fixed(8, memory.swap_bytes(bits) if self.compact else bits)

    def binary(self, value: bytes) -> None:
        self.length(len(value))
        self.raw(value)

    def raw(self, value: bytes) -> None:
        memory.reserve(self.buffer, self.at + len(value))
        memory.copy_bytes(self.buffer, self.at, value)
        self.at += len(value)

    def copy(self, source: bytearray, start: int, size: int) -> None:
        buffer = self.buffer
        memory.reserve(buffer, self.at + size)
        memory.copy(buffer, self.at, source, start, size)
        self.at += size

    def copy_i64s(self, source: bytearray, start: int, count: int) -> None:
        """Elements of a list, from big-endian i64s."""
        if self.compact:
            memory.reserve(self.buffer, self.at + 10 * count)
            self.at = memory.copy_as_zigzags(self.buffer, self.at, source, start, count)
        else:
            self.copy(source, start, 8 * count)

    def field(self, kind: int, field_id: int, previous_id: int) -> None:
        """`previous_id` is that of the struct's last field so far, or 0."""
        if self.compact:
            self._compact_field(memory.byte(CODES_BY_KIND, kind), field_id, previous_id)
        else:
            self.fixed(3, kind << 16 | field_id)

    def _compact_field(self, code: int, field_id: int, previous_id: int) -> None:
        if 0 < field_id - previous_id <= 15:
            self.fixed(1, field_id - previous_id << 4 | code)
        else:
            self.fixed(1, code)
            self.integer(I32, field_id)

    def integer_field(self, kind: int, field_id: int, previous_id: int, value: int) -> None:
        """An i32 or an i64."""
        if self.compact:
            self.field(kind, field_id, previous_id)
            self.integer(kind, value)
        else:
            buffer = self.buffer
            at = memory.append(buffer, self.at, 3, kind << 16 | field_id)
            self.at = memory.append(buffer, at, 8 if kind == I64 else 4, value)

    def flag_field(self, field_id: int, previous_id: int, value: bool) -> None:
        if self.compact:
            self._compact_field(TRUE_CODE if value else FALSE_CODE, field_id, previous_id)
        else:
            self.fixed(4, BOOL << 24 | field_id << 8 | value)

    def string_field(self, field_id: int, previous_id: int, source: bytearray, start: int, size: int) -> None:
        self.field(STRING, field_id, previous_id)
        self.string(source, start, size)

    def string(self, source: bytearray, start: int, size: int) -> None:
        self.length(size)
        self.copy(source, start, size)

    def begin_string(self) -> int:
        """Begins a string whose length is not known yet. Returns where it starts, for `end_string`."""
        self.fixed(4, 0)
        return self.at

    def end_string(self, start: int) -> None:
        size = self.at - start
        if self.compact:  # A varint may have more bytes than it needs.
            for place in range(4):
                memory.store(self.buffer, start - 4 + place, 1, size >> 7 * place & 0x7F | (place < 3) << 7)
        else:
            memory.store(self.buffer, start - 4, 4, size)

    def end_struct(self) -> None:
        self.fixed(1, 0)

    def list_header(self, kind: int, count: int) -> None:
        if self.compact:
            self.fixed(1, min(count, LONG_LIST) << 4 | memory.byte(CODES_BY_KIND, kind))
        else:
            self.fixed(1, kind)
        if count >= LONG_LIST or not self.compact:
            self.length(count)

    def map_header(self, key_kind: int, kind: int, count: int) -> None:
        if not self.compact:
            self.fixed(2, key_kind << 8 | kind)
        self.length(count)
        if self.compact and count:
            self.fixed(1, memory.byte(CODES_BY_KIND, key_kind) << 4 | memory.byte(CODES_BY_KIND, kind))
