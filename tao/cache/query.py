"""A query about one key: which rows of an entry answer it, and what to fetch when the entry cannot tell.

`exact()` is a fetch whose result always answers. `wider()` is one that may, and that would answer other
queries too; it is tried first.
"""

import secrets
from struct import Struct

from tao.cache.bounds import Bounds
from tao.cache.format.constants import (
    ABSENT,
    BY_RANK,
    FLAGS,
    HEAD,
    HIGHEST,
    LOOKUP,
    LOWEST,
    NEWEST_FIRST,
    PAGE,
    RANK,
    SEQ,
    TIME,
)
from tao.cache.format.entry import Entry
from tao.cache.format.rows import Rows
from tao.messages.peer import Fetch, PageFetch
from tao.messages.public import Order
from tao.model.fetches import ALL_HIDDEN
from tao.model.keys import OBJECTS, join_key
from tao.model.packed import DATA_NOT_LOADED, HIDDEN
from tao.native import memory

_MEDIUM = 16
_HEAVY = 256
# More than this many get a hash table, so that each row can be looked for among them.
_FEW_IDS = 16
_MULTIPLIER = secrets.randbits(63) | 1  # Random, so that no caller can choose ids that collide.
_SIGNATURE = Struct(">9q")


class CacheQuery:
    """After `select`, the answer is `length` rows: `row(0)`, `row(1)` and so on."""

    def __init__(self) -> None:
        self._ids = bytearray()
        self._places = bytearray()
        self.picked = bytearray()
        self.reset(HEAD, 0, 0)

    def reset(self, kind: int, space: int, id_: int) -> None:
        self.kind, self.space, self.id = kind, space, id_
        self.high, self.low = HIGHEST, LOWEST  # Of the time. By rank, `low` is of the rank.
        # For a lookup, hidden edges too. For a page, only those.
        self.hidden = self.with_data = self.has_after = False
        self.order = NEWEST_FIRST
        self.limit = self.offset = self.id_count = self._mask = 0
        self.after_rank = self.after_time = self.after_seq = self.after_id = 0
        # No edge of a lookup can be older, so a prefix that reaches back past it answers for them all.
        self.oldest = LOWEST
        # For another node's query, sequences of the slot: that which the answer must reflect, and that which
        # it must reflect unless it is degraded.
        self.floor = self.seen = 0

    def add_id(self, to_id: int) -> None:
        """`end_ids` must follow the last."""
        memory.reserve(self._ids, 8 * self.id_count + 8)
        memory.set_word(self._ids, self.id_count, to_id)
        self.id_count += 1

    def end_ids(self) -> None:
        """Drops repeats."""
        ids, count = self._ids, self.id_count
        self.id_count = self._mask = 0
        if count > _FEW_IDS:
            self._mask, self._shift = 63, 58
            while self._mask < 4 * count:
                self._mask, self._shift = 2 * self._mask + 1, self._shift - 1
            memory.reserve(self._places, 8 * self._mask + 8)
            for bucket in range(self._mask + 1):
                memory.set_word(self._places, bucket, -1)
        for index in range(count):
            to_id = memory.word(ids, index)
            if self.place_of(to_id) < 0:
                if self._mask:
                    memory.set_word(self._places, self._bucket, self.id_count)
                memory.set_word(ids, self.id_count, to_id)
                self.id_count += 1

    def place_of(self, to_id: int) -> int:
        """Its index among the ids, or -1."""
        if not self._mask:
            for place in range(self.id_count):
                if memory.word(self._ids, place) == to_id:
                    return place
            return -1
        bucket = memory.multiply(to_id, _MULTIPLIER) >> self._shift & self._mask
        place = memory.word(self._places, bucket)
        while place >= 0 and memory.word(self._ids, place) != to_id:
            bucket = bucket + 1 & self._mask
            place = memory.word(self._places, bucket)
        self._bucket = bucket
        return place

    def to_id(self, place: int) -> int:
        return memory.word(self._ids, place)

    def to_ids(self) -> list[int]:
        return [memory.word(self._ids, index) for index in range(self.id_count)]

    def load_lookup(self, to_ids: list[int]) -> None:
        self.reset(LOOKUP, self.space, self.id)
        for to_id in to_ids:
            self.add_id(to_id)
        self.end_ids()

    def load_page(self, page: PageFetch) -> None:
        self.reset(PAGE, self.space, self.id)
        self.order, self.limit, self.offset = page.order, page.limit, page.offset
        self.high = HIGHEST if page.high is None else page.high
        self.low = LOWEST if page.low is None else page.low
        self.hidden, self.with_data, self.has_after = page.hidden, page.with_data, page.after is not None
        if page.after is not None:
            self.after_rank, self.after_time, self.after_seq, self.after_id = [0, *page.after][-4:]

    def signature(self) -> bytes:
        """The same for two pages only if they mean the same."""
        mode = self.order << 3 | self.hidden << 2 | self.with_data << 1 | self.has_after
        after = (self.after_rank, self.after_time, self.after_seq, self.after_id)
        return _SIGNATURE.pack(mode, self.limit, self.offset, self.high, self.low, *after)

    def key(self) -> bytes:
        return join_key(self.space, self.id)

    def weight(self) -> int:
        """Rises with the bytes that its answer may take."""
        if self.kind == LOOKUP:
            return min(_HEAVY, _MEDIUM + self.id_count * self.with_data)
        if self.kind == PAGE:
            return min(_HEAVY, _MEDIUM + (self.limit if self.with_data else self.limit >> 6))
        return _MEDIUM if self.space == OBJECTS else 1

    def select(self, entry: Entry) -> bool:
        """False if the entry cannot tell."""
        self._take_run(0, 0)
        if self.kind == HEAD:
            return True
        if self.kind == LOOKUP:
            return self._select_ids(entry) and self._has_data(entry.rows)
        if entry.page_count and entry.find_page(self.signature()):
            self._take_run(entry.page_start, entry.page_start + entry.page_length)
            self.cut = entry.page_cut
            return True
        return self._select_page(entry) and self._has_data(entry.rows)

    def row(self, position: int) -> int:
        return self.start + position if self.is_run else memory.word(self.picked, position)

    def selected(self) -> list[int]:
        return [self.row(position) for position in range(self.length)]

    def _take_run(self, start: int, stop: int) -> None:
        self.start, self.length = start, max(0, stop - start)
        self.is_run, self.cut = True, False

    def _begin_picking(self, most: int) -> None:
        memory.reserve(self.picked, 16 * most)  # With room to sort them, or to gather their ids.
        self.length = 0
        self.is_run = self.cut = False

    def _pick(self, index: int) -> None:
        memory.set_word(self.picked, self.length, index)
        self.length += 1

    def _has_data(self, rows: Rows) -> bool:
        if self.with_data and rows.width(FLAGS):
            for position in range(self.length):
                if rows.cell(FLAGS, self.row(position)) & DATA_NOT_LOADED:
                    return False
        return True

    def _select_ids(self, entry: Entry) -> bool:
        rows, known = entry.rows, entry.prefix + entry.points
        self._begin_picking(min(known, self.id_count))
        found = 0
        if self.id_count <= _FEW_IDS:
            index = -1
            while found < self.id_count and index + 1 < known:
                at, count = rows.ids_at + 8 * (index + 1), known - index - 1
                passed = memory.find_any(rows.buffer, at, count, self._ids, self.id_count)
                if passed < 0:
                    break
                index += 1 + passed
                found += 1
                self._consider(rows, index)
        else:
            for index in range(known):
                if found < self.id_count and self.place_of(rows.to_id(index)) >= 0:
                    found += 1
                    self._consider(rows, index)
        may_be_hidden = self.hidden and entry.version != 0 and not entry.has_all_hidden
        if found < self.id_count and (may_be_hidden or not _reaches(entry, max(self.low, self.oldest))):
            return False
        if self.length > 1 and self.row(self.length - 1) >= entry.prefix:  # The prefix is in order.
            self._sort_picked(entry)
        return True

    def _consider(self, rows: Rows, index: int) -> None:
        shown = not rows.cell(FLAGS, index) & (ABSENT if self.hidden else ABSENT | HIDDEN)
        if shown and self.low <= rows.cell(TIME, index) <= self.high:
            self._pick(index)

    def _sort_picked(self, entry: Entry) -> None:
        """Into list order, by merging runs that double in length."""
        picked, count, span = self.picked, self.length, 1
        while span < count:
            start = 0
            while start < count:
                middle, stop = min(start + span, count), min(start + 2 * span, count)
                left, right = start, middle
                for place in range(start, stop):
                    if right == stop or (
                        left < middle
                        and _precedes(entry, memory.word(picked, left), memory.word(picked, right))
                    ):
                        memory.set_word(picked, count + place, memory.word(picked, left))
                        left += 1
                    else:
                        memory.set_word(picked, count + place, memory.word(picked, right))
                        right += 1
                start = stop
            memory.copy(picked, 0, picked, 8 * count, 8 * count)
            span *= 2

    def _select_page(self, entry: Entry) -> bool:
        """From the prefix, with or without its data."""
        rows, prefix = entry.rows, entry.prefix
        if self.hidden or (self.order == BY_RANK and self.offset < entry.count and not entry.is_complete()):
            return False
        if self.offset >= entry.count:
            self._take_run(0, 0)
            return True
        if self.order == BY_RANK:
            return self._select_by_rank(entry)
        start = 0 if self.high == HIGHEST else rows.count_before(prefix, self.high, HIGHEST, HIGHEST, False)
        stop = prefix if self.low == LOWEST else rows.count_before(prefix, self.low, LOWEST, LOWEST, True)
        closed = stop < prefix or entry.is_complete()  # No edge beyond the prefix is within the times.
        passed, newest_first = 0, self.order == NEWEST_FIRST
        if self.has_after:
            passed = rows.count_before(prefix, self.after_time, self.after_seq, self.after_id, newest_first)
        if newest_first:
            start = max(start, passed) + self.offset
            self._take_run(start, min(stop, start + self.limit))
            return closed or start + self.limit <= stop
        if self.has_after and passed < stop:
            stop, closed = passed, True
        count = max(0, min(self.limit, stop - self.offset - start)) if closed else 0
        self._begin_picking(count)
        for position in range(count):
            self._pick(stop - self.offset - 1 - position)
        return closed

    def _select_by_rank(self, entry: Entry) -> bool:
        start = self.offset
        if self.has_after:
            start += _count_by_rank(entry, self.after_rank, self.after_time, self.after_seq, self.after_id)
        stop = min(start + self.limit, _count_by_rank(entry, self.low, LOWEST, LOWEST, LOWEST))
        self._begin_picking(max(0, stop - start))
        self.length = entry.rows.in_rank_order(self.picked, start, stop)
        return True

    def exact(self) -> Fetch:
        if self.kind == HEAD:
            return Fetch(self.key())
        if self.kind == LOOKUP:
            return Fetch(self.key(), to_ids=self.to_ids(), with_data=self.with_data)
        after = [self.after_rank, self.after_time, self.after_seq, self.after_id]
        page = PageFetch(
            Order(self.order), self.limit, self.offset, hidden=self.hidden, with_data=self.with_data
        )
        page.high = None if self.high == HIGHEST else self.high
        page.low = None if self.low == LOWEST else self.low
        page.after = (after if self.order == BY_RANK else after[1:]) if self.has_after else None
        return Fetch(self.key(), page=page)

    def wider(self, entry: Entry | None, bounds: Bounds) -> Fetch | None:
        if self.kind == HEAD or (self.hidden and self.kind == PAGE):
            return None
        prefix = (
            self._lookup_prefix(entry, bounds) if self.kind == LOOKUP else self._page_prefix(entry, bounds)
        )
        prefix = min(prefix, bounds.max_prefix)
        if self.hidden and (entry is None or not entry.has_all_hidden):
            is_of_use = entry is None or (
                (prefix > 0 or entry.is_complete()) and not entry.find_page(ALL_HIDDEN_SIGNATURE)
            )
            return Fetch(self.key(), prefix=prefix, page=ALL_HIDDEN) if is_of_use else None
        return Fetch(self.key(), prefix=prefix) if prefix else None

    def _lookup_prefix(self, entry: Entry | None, bounds: Bounds) -> int:
        """A complete list answers for any id, so one that fits is fetched whole once it is in demand."""
        if entry is None:
            return bounds.min_fill
        if entry.is_complete():
            return 0
        if entry.count <= min(bounds.max_prefix, bounds.min_fill * (self.id_count + entry.points)):
            return entry.count + bounds.min_fill
        if self.oldest != LOWEST and entry.prefix <= bounds.max_prefix // 2:
            return bounds.max_prefix
        return bounds.min_fill if self.low != LOWEST and not entry.prefix else 0

    def _page_prefix(self, entry: Entry | None, bounds: Bounds) -> int:
        if entry is not None and self._select_page(entry):
            return 0  # Only large data is missing.
        known = 0 if entry is None else entry.prefix
        if self.order != NEWEST_FIRST:
            wanted = bounds.min_fill if entry is None else entry.count
        elif not self.has_after and self.high == HIGHEST and self.low == LOWEST:
            wanted = self.offset + self.limit
        else:
            wanted = known + 1  # Where the page starts and ends is not known: grow by steps.
        if entry is not None:
            wanted = min(wanted, entry.count)
        if wanted > bounds.max_prefix:
            return bounds.min_fill if entry is None else 0  # The list may well be short, whatever was asked.
        return max(wanted, bounds.min_fill, 2 * known)


def _reaches(entry: Entry, time: int) -> bool:
    """Every visible edge of this time or later is in the prefix."""
    return entry.is_complete() or (entry.prefix > 0 and entry.rows.cell(TIME, entry.prefix - 1) < time)


def _precedes(entry: Entry, one: int, other: int) -> bool:
    if one < entry.prefix and other < entry.prefix:
        return one < other
    rows = entry.rows
    return rows.compare(one, rows.cell(TIME, other), rows.cell(SEQ, other), rows.to_id(other)) < 0


def _count_by_rank(entry: Entry, rank: int, time: int, seq: int, to_id: int) -> int:
    """How many edges come before this place in rank order, or are at it."""
    rows, start, stop = entry.rows, 0, entry.prefix
    while start < stop:
        middle = start + stop >> 1
        index = rows.by_rank(middle)
        found = rows.cell(RANK, index)
        if found > rank or (found == rank and rows.compare(index, time, seq, to_id) <= 0):
            start = middle + 1
        else:
            stop = middle
    return start


def _signature_of(page: PageFetch) -> bytes:
    query = CacheQuery()
    query.load_page(page)
    return query.signature()


ALL_HIDDEN_SIGNATURE = _signature_of(ALL_HIDDEN)
