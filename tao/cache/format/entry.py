"""One list or object at one version, as a record of bytes. A change makes a new record.

A record is a byte of flags and a width; `trusted_at`, `version`, `as_of` and `count` in that width; the
expiry, if any; and a body, unless the list's rows are unknown or there is no object.

A list's body has one block of rows, in three parts: a *prefix* of the visible edges in list order;
*points*, which are single edges outside the prefix, absent ones too; and a few *pages* in other orders.
"""

from tao.cache.format.constants import ABSENT, FLAGS, ID, NEVER, RANK, SEQ, TIME
from tao.cache.format.rows import Rows, RowsBuilder, width_of
from tao.messages.peer import StoredObject
from tao.model.packed import DATA_NOT_LOADED, HIDDEN, SMALL_DATA, Row
from tao.native import memory

_SIGNATURE_BYTES = 72  # Says which page it is. Its length and whether it was cut follow.

_WIDTH = 0x0F
_DOUBTED = 0x10
_EXPIRES = 0x20
_LIST = 0x40
_OBJECT = 0x80
_ALL_HIDDEN = 0x10  # Beside the width in a list's body.
_PAGE_BYTES = _SIGNATURE_BYTES + 5
_OBJECT_BYTES = 25

# Its signature, its number of rows, and whether it ended early because of its size in bytes.
PageNote = tuple[bytes, int, bool]


class Entry:
    """A view of a record. One that is in the table lasts only until the table next changes."""

    def __init__(self) -> None:
        self.rows = Rows()
        self.version = self.count = 0
        self.as_of = 0  # The entry reflects its slot's writes up to this sequence, at least.
        self.trusted_at = 0  # The cache's trust clock when the entry was last confirmed.
        self.doubted = False
        self.has_all_hidden = False  # Every hidden edge of the list is among the points.
        self.expires_at = NEVER  # By time.monotonic().

    def open(self, buffer: bytearray, at: int) -> None:
        self.open_header(buffer, at)
        self.open_body(buffer, at)

    def open_header(self, buffer: bytearray, at: int) -> None:
        """Reads the header, which is enough for a count and to tell whether the entry is trusted."""
        flags = memory.byte(buffer, at)
        width = flags & _WIDTH
        self._header_buffer, self._header_at = buffer, at
        self.doubted = flags & _DOUBTED != 0
        self.trusted_at = memory.load(buffer, at + 1, width)
        self.version = memory.load(buffer, at + 1 + width, width)
        self.as_of = memory.load(buffer, at + 1 + 2 * width, width)
        self.count = memory.load(buffer, at + 1 + 3 * width, width)
        at += 1 + 4 * width
        self.expires_at = memory.bits_to_double(memory.load(buffer, at, 8)) if flags & _EXPIRES else NEVER
        self._body_offset = (at + 8 if flags & _EXPIRES else at) - self._header_at
        self._body_kind = flags & (_LIST | _OBJECT)
        self.has_object = flags & _OBJECT != 0

    def open_body(self, buffer: bytearray, at: int) -> None:
        """Reads the body from the whole record, since the header may have come from a copy of its start."""
        self.buffer = buffer
        self._body_at = self._end = at + self._body_offset
        self.prefix = self.points = self.page_count = 0
        self.has_all_hidden = False
        if self._body_kind == _LIST:
            self._open_list(self._body_at)
        else:
            self.rows.open(self.buffer, 0, 0)
        if self.has_object:
            self._open_object(self._body_at)
        self.size = self._end - at

    def _open_list(self, at: int) -> None:
        width = memory.byte(self.buffer, at) & _WIDTH
        self.has_all_hidden = memory.byte(self.buffer, at) & _ALL_HIDDEN != 0
        self.prefix = memory.load(self.buffer, at + 1, width)
        self.points = memory.load(self.buffer, at + 1 + width, width)
        self.page_count = memory.load(self.buffer, at + 1 + 2 * width, width)
        self.rows.open(self.buffer, at + 1 + 4 * width, memory.load(self.buffer, at + 1 + 3 * width, width))
        self._end = self.rows.data_at + self.rows.data_size + self.page_count * _PAGE_BYTES

    def _open_object(self, at: int) -> None:
        self.object_type = memory.load(self.buffer, at, 4)
        self.created_at = memory.load(self.buffer, at + 4, 8)
        self.object_expires = memory.byte(self.buffer, at + 12) != 0
        self.object_expires_at = memory.load(self.buffer, at + 13, 8)
        self.fields_size = memory.load(self.buffer, at + 21, 4)
        self.fields_at = at + _OBJECT_BYTES
        self._end = self.fields_at + self.fields_size

    def is_complete(self) -> bool:
        return self.prefix >= self.count

    def doubt(self) -> None:
        """Marks the entry as distrusted. Only this and `restore` change a record in place."""
        buffer, at = self._header_buffer, self._header_at
        memory.store(buffer, at, 1, memory.byte(buffer, at) | _DOUBTED)
        self.doubted = True

    def restore(self, clock_shift_s: float) -> None:
        """Fits a record from another process to this one's two clocks."""
        buffer, at = self._header_buffer, self._header_at
        width = memory.byte(buffer, at) & _WIDTH
        memory.store(buffer, at + 1, width, 0)
        self.trusted_at = 0
        if self.expires_at != NEVER:
            self.expires_at += clock_shift_s
            memory.store(buffer, at + 1 + 4 * width, 8, memory.double_to_bits(self.expires_at))

    def find_page(self, signature: bytes) -> bool:
        """Sets `page_start`, `page_length` and `page_cut`."""
        self.page_start = self.prefix + self.points
        for number in range(self.page_count):
            at = self._end - (self.page_count - number) * _PAGE_BYTES
            self.page_length = memory.load(self.buffer, at + _SIGNATURE_BYTES, 4)
            self.page_cut = memory.byte(self.buffer, at + _SIGNATURE_BYTES + 4) != 0
            if memory.matches(self.buffer, at, signature):
                return True
            self.page_start += self.page_length
        return False

    def page_signatures(self) -> list[bytes]:
        return [
            memory.to_bytes(self.buffer, self._end - number * _PAGE_BYTES, _SIGNATURE_BYTES)
            for number in range(self.page_count, 0, -1)
        ]

    def stored_object(self) -> StoredObject | None:
        if not self.has_object:
            return None
        fields = memory.to_bytes(self.buffer, self.fields_at, self.fields_size)
        expires_at = self.object_expires_at if self.object_expires else None
        return StoredObject(self.object_type, self.created_at, fields, expires_at)

    def known_row(self, to_id: int) -> Row | None:
        """Without large data. None if the edge is absent, or the entry does not know."""
        rows = self.rows
        index = rows.find(to_id, 0, self.prefix + self.points)
        flags = ABSENT if index < 0 else rows.cell(FLAGS, index)
        if flags & ABSENT:
            return None
        data, size = None, rows.data_length(index)
        if size <= SMALL_DATA and not flags & DATA_NOT_LOADED:
            data = memory.to_bytes(self.buffer, rows.data_at + rows.data_start(index), size)
        time, seq, id_ = rows.cell(TIME, index), rows.cell(SEQ, index), rows.cell(ID, index)
        return Row(
            to_id, time, seq, id_, rows.version(index), rows.cell(RANK, index), flags & HIDDEN != 0, data
        )

    def header(self) -> "Entry":
        """A new entry with this one's header, which may be changed. A `with_` method must finish it."""
        entry = Entry()
        entry.version, entry.as_of, entry.count = self.version, self.as_of, self.count
        entry.trusted_at, entry.doubted, entry.expires_at = self.trusted_at, self.doubted, self.expires_at
        entry.has_all_hidden = self.has_all_hidden
        return entry

    def with_rows(self, builder: RowsBuilder, prefix: int, points: int, pages: list[PageNote]) -> "Entry":
        if not builder.length and not pages and not self.has_all_hidden:
            return self._finish(bytearray(self._header_size()), 0)
        at, width = self._header_size(), width_of(max(builder.length, len(pages)))
        ranked = prefix if prefix >= self.count else 0
        buffer = builder.write(at + 1 + 4 * width, len(pages) * _PAGE_BYTES, ranked).buffer
        memory.store(buffer, at, 1, width | (_ALL_HIDDEN if self.has_all_hidden else 0))
        memory.store(buffer, at + 1, width, prefix)
        memory.store(buffer, at + 1 + width, width, points)
        memory.store(buffer, at + 1 + 2 * width, width, len(pages))
        memory.store(buffer, at + 1 + 3 * width, width, builder.length)
        at = len(buffer) - len(pages) * _PAGE_BYTES
        for signature, length, cut in pages:
            memory.copy_bytes(buffer, at, signature)
            memory.store(buffer, at + _SIGNATURE_BYTES, 4, length)
            memory.store(buffer, at + _SIGNATURE_BYTES + 4, 1, cut)
            at += _PAGE_BYTES
        return self._finish(buffer, _LIST)

    def with_object(self, stored: StoredObject | None) -> "Entry":
        at = self._header_size()
        if stored is None:
            return self._finish(bytearray(at), 0)
        buffer = bytearray(at + _OBJECT_BYTES + len(stored.fields))
        memory.store(buffer, at, 4, stored.object_type)
        memory.store(buffer, at + 4, 8, stored.created_at)
        memory.store(buffer, at + 12, 1, stored.expires_at is not None)
        memory.store(buffer, at + 13, 8, stored.expires_at or 0)
        memory.store(buffer, at + 21, 4, len(stored.fields))
        memory.copy_bytes(buffer, at + _OBJECT_BYTES, stored.fields)
        return self._finish(buffer, _OBJECT)

    def with_body_of(self, other: "Entry") -> "Entry":
        at, size = self._header_size(), other._end - other._body_at
        buffer = bytearray(at + size)
        memory.copy(buffer, at, other.buffer, other._body_at, size)
        return self._finish(buffer, other._body_kind)

    def _header_width(self) -> int:
        return max(
            width_of(self.trusted_at), width_of(self.version), width_of(self.as_of), width_of(self.count)
        )

    def _header_size(self) -> int:
        return 1 + 4 * self._header_width() + (0 if self.expires_at == NEVER else 8)

    def _finish(self, buffer: bytearray, flags: int) -> "Entry":
        width = self._header_width()
        if self.expires_at != NEVER:
            flags |= _EXPIRES
            memory.store(buffer, 1 + 4 * width, 8, memory.double_to_bits(self.expires_at))
        memory.store(buffer, 0, 1, flags | width | (_DOUBTED if self.doubted else 0))
        memory.store(buffer, 1, width, self.trusted_at)
        memory.store(buffer, 1 + width, width, self.version)
        memory.store(buffer, 1 + 2 * width, width, self.as_of)
        memory.store(buffer, 1 + 3 * width, width, self.count)
        self.open(buffer, 0)
        return self
