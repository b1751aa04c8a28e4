"""Edges as a block of columns, each as narrow as its values allow: about 20 bytes an edge.

A block is: where each column ends, counted in bytes of one row (8 bytes); the toIds as big-endian i64s,
which is Thrift's binary encoding, so that a reply is a copy; the columns; and all of the data.
"""

from tao.cache.format.constants import ABSENT, DATA_END, FLAGS, ID, RANK, RANK_ORDER, SEQ, TIME, VERSION
from tao.messages.peer import PackedEdges
from tao.model.packed import DATA_NOT_LOADED, NARROW_BYTES, NO_EDGES, SMALL_DATA, WIDE_BYTES
from tao.native import memory
from tao.wire.codec.kinds import LOW_32_BITS


class Rows:
    """A view of a block."""

    def __init__(self) -> None:
        self.length = self.ids_at = self.data_at = self.data_size = self._ends = 0

    def open(self, buffer: bytearray, at: int, length: int) -> None:
        self.buffer = buffer
        self.length = length
        self.ids_at = at + 8
        self._ends = memory.load(buffer, at, 8) if length else 0
        self.data_at = self.ids_at + length * (8 + (self._ends >> 56))
        self.data_size = self.cell(DATA_END, length - 1) if length else 0

    def width(self, column: int) -> int:
        return (self._ends >> 8 * column & 0xFF) - self._start(column)

    def _start(self, column: int) -> int:
        return self._ends >> 8 * column - 8 & 0xFF if column else 0

    def column_at(self, column: int) -> int:
        return self.ids_at + self.length * (8 + self._start(column))

    def cell(self, column: int, index: int) -> int:
        width = self.width(column)
        return memory.load(self.buffer, self.column_at(column) + index * width, width) if width else 0

    def set_cell(self, column: int, index: int, value: int) -> None:
        width = self.width(column)
        memory.store(self.buffer, self.column_at(column) + index * width, width, value)

    def to_id(self, index: int) -> int:
        return memory.load(self.buffer, self.ids_at + 8 * index, 8)

    def to_ids(self, start: int, stop: int) -> list[int]:
        return [self.to_id(index) for index in range(start, stop)]

    def version(self, index: int) -> int:
        return self.cell(VERSION, index) ^ self.cell(SEQ, index)

    def data_start(self, index: int) -> int:
        """Counted from `data_at`. Row `index + 1` starts where this one ends."""
        return self.cell(DATA_END, index - 1) if index else 0

    def data_length(self, index: int) -> int:
        return self.cell(DATA_END, index) - self.data_start(index)

    def by_rank(self, position: int) -> int:
        return self.cell(RANK_ORDER, position) if self.width(RANK_ORDER) else position

    def in_rank_order(self, words: bytearray, start: int, stop: int) -> int:
        """Sets the words to the indexes of the rows at these positions. Returns how many."""
        buffer, at, width = self.buffer, self.column_at(RANK_ORDER), self.width(RANK_ORDER)
        for position in range(start, stop):
            index = memory.load(buffer, at + position * width, width) if width else position
            memory.set_word(words, position - start, index)
        return max(0, stop - start)

    def find(self, to_id: int, start: int, stop: int) -> int:
        """The row's index, or -1."""
        found = memory.find(self.buffer, self.ids_at + 8 * start, stop - start, to_id) if stop > start else -1
        return -1 if found < 0 else start + found

    def compare(self, index: int, time: int, seq: int, to_id: int) -> int:
        """Negative if the row comes before this place in list order, and positive if after."""
        if self.cell(TIME, index) != time:
            return -1 if self.cell(TIME, index) > time else 1
        if self.cell(SEQ, index) != seq:
            return -1 if self.cell(SEQ, index) > seq else 1
        return (self.to_id(index) < to_id) - (self.to_id(index) > to_id)

    def count_before(self, stop: int, time: int, seq: int, to_id: int, or_at: bool) -> int:
        """How many of the first `stop` rows, which are in list order, come before this place."""
        start = 0
        while start < stop:
            middle = start + stop >> 1
            if self.compare(middle, time, seq, to_id) < or_at:
                start = middle + 1
            else:
                stop = middle
        return start


class RowsBuilder:
    """Makes a block of runs of other blocks' rows. Those must stay as they are until `write`."""

    def __init__(self) -> None:
        self.length = self.data_size = 0
        self._sources: list[Rows] = []
        self._runs = bytearray()  # Three words each: start, stop, and whether the data goes too.
        self._widths = bytearray(64)

    def add(self, rows: Rows, start: int, stop: int) -> None:
        self._add_run(rows, start, stop, True)

    def add_without_large_data(self, rows: Rows, start: int, stop: int) -> None:
        for index in range(start, stop if rows.data_size > SMALL_DATA else start):
            if rows.data_length(index) > SMALL_DATA:
                self._add_run(rows, start, index, True)
                self._add_run(rows, index, index + 1, False)
                start = index + 1
        self._add_run(rows, start, stop, True)

    def _add_run(self, rows: Rows, start: int, stop: int, with_data: bool) -> None:
        if start < stop:
            self.length += stop - start
            self.data_size += rows.data_start(stop) - rows.data_start(start) if with_data else 0
            at = 3 * len(self._sources)
            memory.reserve(self._runs, 8 * at + 24)
            memory.set_word(self._runs, at, start)
            memory.set_word(self._runs, at + 1, stop)
            memory.set_word(self._runs, at + 2, with_data)
            self._sources.append(rows)
            for column in range(DATA_END):
                width = max(rows.width(column), column == FLAGS and not with_data)
                memory.set_word(self._widths, column, max(width, memory.word(self._widths, column)))

    def write(self, before: int, after: int, ranked: int) -> Rows:
        """The block, with room `before` and `after` it. The first `ranked` rows get their rank order."""
        has_order = ranked > 1 and memory.word(self._widths, RANK) != 0
        memory.set_word(self._widths, DATA_END, width_of(self.data_size))
        memory.set_word(self._widths, RANK_ORDER, width_of(ranked) if has_order else 0)
        block = _blank(before, self.length, self._widths, self.data_size + after)
        at = data_end = 0
        for run, rows in enumerate(self._sources):
            start, stop = memory.word(self._runs, 3 * run), memory.word(self._runs, 3 * run + 1)
            _copy_columns(block, at, rows, start, stop - start)
            if not memory.word(self._runs, 3 * run + 2):
                block.set_cell(FLAGS, at, rows.cell(FLAGS, start) | DATA_NOT_LOADED)
                block.set_cell(DATA_END, at, data_end)
            elif self.data_size:
                data_end = _copy_data(block, at, data_end, rows, start, stop)
            at += stop - start
        block.data_size = self.data_size
        if has_order:
            _order_by_rank(block, ranked)
        return block


def width_of(value: int) -> int:
    """The bytes that a signed number needs. 0 needs none."""
    width = 1 if value else 0
    while 0 < width < 8 and not -1 <= value >> 8 * width - 1 <= 0:
        width += 1
    return width


def _blank(before: int, length: int, widths: bytearray, after: int) -> Rows:
    ends = row_bytes = 0
    for column in range(8):
        row_bytes += memory.word(widths, column)
        ends |= row_bytes << 8 * column
    buffer = bytearray(before + 8 + length * (8 + row_bytes) + after)
    memory.store(buffer, before, 8, ends)
    block = Rows()
    block.open(buffer, before, length)
    return block


def _copy_columns(block: Rows, at: int, rows: Rows, start: int, count: int) -> None:
    memory.copy(block.buffer, block.ids_at + 8 * at, rows.buffer, rows.ids_at + 8 * start, 8 * count)
    for column in range(DATA_END):
        width = rows.width(column)
        if width == block.width(column):
            source_at = rows.column_at(column) + start * width
            memory.copy(
                block.buffer, block.column_at(column) + at * width, rows.buffer, source_at, count * width
            )
        elif width:
            for index in range(count):
                block.set_cell(column, at + index, rows.cell(column, start + index))


def _copy_data(block: Rows, at: int, data_end: int, rows: Rows, start: int, stop: int) -> int:
    first, size = rows.data_start(start), rows.data_start(stop) - rows.data_start(start)
    memory.copy(block.buffer, block.data_at + data_end, rows.buffer, rows.data_at + first, size)
    for index in range(start, stop):
        block.set_cell(DATA_END, at + index - start, data_end + rows.cell(DATA_END, index) - first)
    return data_end + size


def _order_by_rank(block: Rows, count: int) -> None:
    keys = bytearray(8 * count)
    for index in range(count):
        memory.set_word(keys, index, ~block.cell(RANK, index) * (LOW_32_BITS + 1) + index)
    memory.sort_words(keys, count)
    for index in range(count):
        block.set_cell(RANK_ORDER, index, memory.word(keys, index) & LOW_32_BITS)


def from_packed(edges: PackedEdges | None) -> Rows:
    if edges is None or not edges.to_ids:
        return Rows()
    length, data = len(edges.to_ids) // 8, edges.data or {}
    records = bytearray(edges.records)
    size = NARROW_BYTES if len(records) == length * NARROW_BYTES else WIDE_BYTES
    data_size, widths = sum(map(len, data.values())), bytearray(64)
    for column in range(DATA_END):
        least = most = 0
        for index in range(length):
            value = _packed_cell(records, index * size, size, column)
            least, most = min(least, value), max(most, value)
        memory.set_word(widths, column, max(width_of(least), width_of(most)))
    memory.set_word(widths, DATA_END, width_of(data_size))
    block = _blank(0, length, widths, data_size)
    memory.copy_bytes(block.buffer, block.ids_at, edges.to_ids)
    for column in range(DATA_END):
        for index in range(length if block.width(column) else 0):
            block.set_cell(column, index, _packed_cell(records, index * size, size, column))
    for index in range(length if data_size else 0):
        value_bytes = data.get(block.to_id(index), b"")
        memory.copy_bytes(block.buffer, block.data_at + block.data_size, value_bytes)
        block.data_size += len(value_bytes)
        block.set_cell(DATA_END, index, block.data_size)
    return block


def _packed_cell(records: bytearray, at: int, size: int, column: int) -> int:
    if column <= ID:
        return memory.load(records, at + 8 * column, 8)
    if column >= RANK:
        return (
            memory.load(records, at + size - 5, 4) if column == RANK else memory.byte(records, at + size - 1)
        )
    if size == WIDE_BYTES:
        return memory.load(records, at + 16, 8) ^ (
            memory.load(records, at + 24, 8) if column == VERSION else 0
        )
    seq = memory.load(records, at + 16, 4)
    return (seq ^ memory.load(records, at + 20, 4) if column == VERSION else seq) & LOW_32_BITS


def absent(to_ids: list[int]) -> Rows:
    widths = bytearray(64)
    memory.set_word(widths, FLAGS, 1)
    block = _blank(0, len(to_ids), widths, 0)
    for index, to_id in enumerate(to_ids):
        memory.store(block.buffer, block.ids_at + 8 * index, 8, to_id)
        block.set_cell(FLAGS, index, ABSENT)
    return block


def to_packed(rows: Rows, indexes: list[int], with_large_data: bool) -> PackedEdges:
    if not indexes:
        return NO_EDGES
    width = 4
    for index in indexes:
        if (rows.cell(SEQ, index) | rows.version(index)) >> 32:
            width = 8
    size = NARROW_BYTES if width == 4 else WIDE_BYTES
    to_ids, records, data = bytearray(8 * len(indexes)), bytearray(size * len(indexes)), {}
    for place, index in enumerate(indexes):
        at, flags, length = place * size, rows.cell(FLAGS, index), rows.data_length(index)
        if length > SMALL_DATA and not with_large_data:
            flags |= DATA_NOT_LOADED
        elif length:
            data[rows.to_id(index)] = memory.to_bytes(
                rows.buffer, rows.data_at + rows.data_start(index), length
            )
        memory.store(to_ids, 8 * place, 8, rows.to_id(index))
        memory.store(records, at, 8, rows.cell(TIME, index))
        memory.store(records, at + 8, 8, rows.cell(ID, index))
        memory.store(records, at + 16, width, rows.cell(SEQ, index))
        memory.store(records, at + 16 + width, width, rows.version(index))
        memory.store(records, at + size - 5, 4, rows.cell(RANK, index))
        memory.store(records, at + size - 1, 1, flags)
    return PackedEdges(bytes(to_ids), bytes(records), data or None)
