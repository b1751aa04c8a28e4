"""The three structures in which a walk keeps ids. Each is a few buffers, and is cleared to be used again."""

import secrets

from follower.walks.rounds.constants import ROW_BYTES, ROW_GROUP, ROW_ID, ROW_PATHS, ROW_TIME, ROW_VIA
from tao.cache.format.constants import HIGHEST, LOWEST
from tao.native import heaps, id_index, memory
from tao.wire.codec.writer import Writer

_MULTIPLIER = secrets.randbits(63) | 1  # Random, so that no caller can choose ids that collide.
_ZEROS = bytearray(256 * 1024)
_ROWS_PER_STEP = 8192
# A small index is kept sparse, since a collision costs more than the memory that it saves.
_SPARSE_BUCKETS = 65_536
_SPAN_BYTES = 24
_BYTES_PER_STEP = 1024 * 1024


class IdTable:
    """Distinct ids, each with the latest edge that reached it, and the number of edges that did.

    Its rows are in the order of their arrival, and a hash table of row numbers finds them. That is rebuilt a
    part at a time as it grows, so no call takes long.
    """

    def __init__(self) -> None:
        self._rows = bytearray()  # These two are as `id_index` describes them.
        self._index = bytearray()
        self.clear()

    def clear(self) -> None:
        self.length = self._room = self._mask = self._shift = self._zeroed = self._indexed = 0
        self._is_ready = True

    def make_room(self, more: int) -> bool:
        """Call it until it returns True, and only then use the table again."""
        if self.length + more > self._room:
            self._grow(self.length + more)
        if not self._is_ready:
            self._rebuild_some()
        return self._is_ready

    def _grow(self, rows: int) -> None:
        buckets, self._shift = 16, 60
        while buckets < (16 if buckets < _SPARSE_BUCKETS else 3) * rows:
            buckets, self._shift = 2 * buckets, self._shift - 1
        self._room, self._mask = buckets >> (3 if buckets < _SPARSE_BUCKETS else 1), buckets - 1
        memory.reserve(self._rows, 32 * self._room)
        memory.reserve(self._index, 4 * buckets + 4)
        self._zeroed, self._indexed, self._is_ready = 0, 0, False

    def _rebuild_some(self) -> None:
        size = min(4 * self._mask + 4 - self._zeroed, len(_ZEROS))
        memory.copy(self._index, self._zeroed, _ZEROS, 0, size)
        self._zeroed += size
        if self._zeroed > 4 * self._mask:
            stop = min(self.length, self._indexed + _ROWS_PER_STEP)
            for row in range(self._indexed, stop):
                bucket = self._bucket(memory.word(self._rows, 4 * row))
                while memory.load(self._index, 4 * bucket, 4):
                    bucket = bucket + 1 & self._mask
                memory.store(self._index, 4 * bucket, 4, row + 1)
            self._indexed, self._is_ready = stop, stop == self.length

    def _bucket(self, id_: int) -> int:
        return id_index.bucket_of(id_, _MULTIPLIER, self._shift)

    def find(self, id_: int) -> int:
        """Its row, or -1."""
        if not self.length:
            return -1
        bucket = self._bucket(id_)
        while True:
            row = memory.load(self._index, 4 * bucket, 4) - 1
            if row < 0 or memory.word(self._rows, 4 * row) == id_:
                return row
            bucket = bucket + 1 & self._mask

    def add(self, id_: int, time: int, via: int, paths: int) -> bool:
        """True if the id is new. There must be room for it."""
        before = self.length
        self.length = id_index.add_edge(
            self._rows, self._index, before, _MULTIPLIER, self._shift, id_, time, via, paths
        )
        return self.length > before

    def add_edges(
        self, buffer: bytearray, ids_at: int, times_at: int, width: int, count: int, via: int
    ) -> None:
        """From the columns of one list. There must be room for them all."""
        self.length = id_index.add_edges(
            self._rows,
            self._index,
            self.length,
            _MULTIPLIER,
            self._shift,
            buffer,
            ids_at,
            times_at,
            width,
            count,
            via,
        )

    def add_id(self, id_: int, via: int) -> bool:
        """As `add`, for a table that is small enough to grow at one go."""
        while not self.make_room(1):
            pass
        return self.add(id_, 0, via, 1)

    def id(self, row: int) -> int:
        return memory.word(self._rows, 4 * row)

    def time(self, row: int) -> int:
        return memory.word(self._rows, 4 * row + 1)

    def via(self, row: int) -> int:
        return memory.word(self._rows, 4 * row + 2)

    def paths(self, row: int) -> int:
        return memory.word(self._rows, 4 * row + 3)

    def is_newest_first(self) -> bool:
        for row in range(1, self.length):  # noqa: SIM110 (compiled, a loop is faster)
            if self.time(row) >= self.time(row - 1):
                return False
        return True

    def next_with_paths(self, row: int, stop: int, least: int) -> int:
        """The first row from this one on that has so many paths, or `stop`."""
        while row < stop and memory.word(self._rows, 4 * row + 3) < least:
            row += 1
        return row


class Heap:
    """Values, of which the one with the least key, and then the least tie, is on top."""

    def __init__(self) -> None:
        self._items = bytearray()  # Three words each.
        self.length = self.key = self.tie = self.value = 0  # The last three are those of the top.

    def append(self, key: int, tie: int, value: int) -> None:
        """`order` must follow the last. That costs less than pushing each."""
        memory.reserve(self._items, 24 * self.length + 24)
        self._put(self.length, key, tie, value)
        self.length += 1

    def order(self) -> None:
        items = self._items
        for place in range((self.length >> 1) - 1, -1, -1):
            at = 3 * place
            heaps.sink(
                items,
                self.length,
                place,
                memory.word(items, at),
                memory.word(items, at + 1),
                memory.word(items, at + 2),
            )
        self._note_top()

    def push(self, key: int, tie: int, value: int) -> None:
        place = self.length
        self.length += 1
        memory.reserve(self._items, 24 * self.length)
        while place and self._follows(place - 1 >> 1, key, tie):
            self._move(place - 1 >> 1, place)
            place = place - 1 >> 1
        self._put(place, key, tie, value)
        self._note_top()

    def pop(self) -> None:
        self.length -= 1
        items, at = self._items, 3 * self.length
        if self.length:
            self.replace_top(memory.word(items, at), memory.word(items, at + 1), memory.word(items, at + 2))

    def replace_top(self, key: int, tie: int, value: int) -> None:
        heaps.sink(self._items, self.length, 0, key, tie, value)
        self._note_top()

    def offer(self, key: int, tie: int, value: int, most: int) -> None:
        """Keeps the `most` greatest. Until it has so many, it is as after `append`."""
        if self.length < most:
            self.append(key, tie, value)
            if self.length == most:
                self.order()
        elif key > self.key or (key == self.key and tie > self.tie):
            self.replace_top(key, tie, value)

    def next_key(self) -> int:
        """The least but for the top's. HIGHEST if there is none."""
        key = memory.word(self._items, 3) if self.length > 1 else HIGHEST
        return min(key, memory.word(self._items, 6)) if self.length > 2 else key

    def _follows(self, place: int, key: int, tie: int) -> bool:
        own = memory.word(self._items, 3 * place)
        return own > key if own != key else memory.word(self._items, 3 * place + 1) > tie

    def _move(self, source: int, target: int) -> None:
        items, at = self._items, 3 * source
        self._put(target, memory.word(items, at), memory.word(items, at + 1), memory.word(items, at + 2))

    def _put(self, place: int, key: int, tie: int, value: int) -> None:
        memory.set_word(self._items, 3 * place, key)
        memory.set_word(self._items, 3 * place + 1, tie)
        memory.set_word(self._items, 3 * place + 2, value)

    def _note_top(self) -> None:
        if self.length:
            items = self._items
            self.key, self.tie, self.value = (
                memory.word(items, 0),
                memory.word(items, 1),
                memory.word(items, 2),
            )


class IdGroups:
    """Rows, in the form in which they also travel between nodes. A group's rows are side by side.

    Each group has a *span*: where its rows start, how many there are, and its *floor*. Ids whose latest edge
    is older than the floor may be missing.
    """

    def __init__(self) -> None:
        self._own = bytearray()
        self.clear(0)

    def clear(self, group_count: int) -> None:
        self._buffer, self._spans_at, self._rows_at = self._own, 0, _SPAN_BYTES * group_count
        self.group_count, self.length = group_count, 0
        memory.reserve(self._own, self._rows_at)
        for group in range(group_count):
            self.set_span(group, 0, 0, LOWEST)

    def view(self, buffer: bytearray, at: int) -> int:
        """Reads what `pack_some` wrote, without a copy. Returns where that ends."""
        self.group_count, self.length = memory.load(buffer, at, 8), memory.load(buffer, at + 8, 8)
        self._buffer, self._spans_at = buffer, at + 16
        self._rows_at = self._spans_at + _SPAN_BYTES * self.group_count
        return self._rows_at + ROW_BYTES * self.length

    def pack_some(self, writer: Writer, done: int) -> int:
        """`done` is 0 at first, and then what this returned. That is -1 at the end."""
        if not done:
            writer.fixed(8, self.group_count)
            writer.fixed(8, self.length)
        left = self._rows_at + ROW_BYTES * self.length - done
        writer.copy(self._own, done, min(left, _BYTES_PER_STEP))
        return done + _BYTES_PER_STEP if left > _BYTES_PER_STEP else -1

    def extend(self, count: int) -> int:
        """Adds rows that are yet to be set, and returns the number of the first."""
        self.length += count
        memory.reserve(self._own, self._rows_at + ROW_BYTES * self.length)
        return self.length - count

    def add(self, id_: int, time: int, via: int, paths: int, group: int) -> None:
        self.put(self.extend(1), id_, time, via, paths, group)

    def put(self, row: int, id_: int, time: int, via: int, paths: int, group: int) -> None:
        buffer, at = self._own, self._rows_at + ROW_BYTES * row
        memory.store(buffer, at + ROW_ID, 8, id_)
        memory.store(buffer, at + ROW_TIME, 8, time)
        memory.store(buffer, at + ROW_VIA, 8, via)
        memory.store(buffer, at + ROW_PATHS, 8, paths)
        memory.store(buffer, at + ROW_GROUP, 8, group)

    def cut(self, length: int) -> None:
        self.length = length

    def add_row_of(self, other: "IdGroups", row: int) -> None:
        at = self._rows_at + ROW_BYTES * self.extend(1)
        memory.copy(self._own, at, other._buffer, other._rows_at + ROW_BYTES * row, ROW_BYTES)

    def add_to(self, table: IdTable, start: int, stop: int) -> None:
        """The table must have room."""
        for row in range(start, stop):
            table.add(
                self.get(row, ROW_ID),
                self.get(row, ROW_TIME),
                self.get(row, ROW_VIA),
                self.get(row, ROW_PATHS),
            )

    def get(self, row: int, field: int) -> int:
        return memory.load(self._buffer, self._rows_at + ROW_BYTES * row + field, 8)

    def set(self, row: int, field: int, value: int) -> None:
        memory.store(self._own, self._rows_at + ROW_BYTES * row + field, 8, value)

    def set_span(self, group: int, start: int, count: int, floor: int) -> None:
        memory.store(self._own, _SPAN_BYTES * group, 8, start)
        memory.store(self._own, _SPAN_BYTES * group + 8, 8, count)
        memory.store(self._own, _SPAN_BYTES * group + 16, 8, floor)

    def start(self, group: int) -> int:
        return memory.load(self._buffer, self._spans_at + _SPAN_BYTES * group, 8)

    def count(self, group: int) -> int:
        return memory.load(self._buffer, self._spans_at + _SPAN_BYTES * group + 8, 8)

    def floor(self, group: int) -> int:
        return memory.load(self._buffer, self._spans_at + _SPAN_BYTES * group + 16, 8)
