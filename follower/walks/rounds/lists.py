"""The lists of one scan, and how far each has been read.

A list is read from the prefix of its cache entry, in place. A view does not outlast the next use of the
cache, so the list is looked up again each time, and goes on after the last edge that was read. Rows from
anywhere else, such as a fill, are copied and *held*, since the cache may never keep them.
"""

from follower.walks.rounds.constants import MISSED, NEWEST, ROW_ID
from follower.walks.rounds.reader import WalkMiss, WalkReader
from follower.walks.rounds.steps import Step
from tao.cache.format.constants import HIGHEST, LOWEST, PAGE, SEQ, TIME
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.messages.peer import Fetch
from tao.native import memory

# The words of one list.
_SOURCE = 0
_STATE = 1
_READ = 2  # How many edges, with those that are held.
_TIME = 3  # These three are the place of the last of them.
_SEQ = 4
_TO_ID = 5
_WORDS = 6

_NEW = 0
_HIT = 1
_MISS = 2

_MAX_FETCHED = 5000
# Of each of more lists than this, a miss fetches only the first few edges, since most lists will not matter.
_FEW_LISTS = 16
_SPARE_ROWS = 16  # For edges that are added during the fetch.
_ROWS_PER_ID = 4  # A lookup's id takes as much memory as so many rows.


class HeldRows:
    def __init__(self, count: int, is_last: bool) -> None:
        self.buffer = bytearray(16 * count)  # The ids, and then the times.
        self.count, self.taken = count, 0
        self.is_last = is_last


class SourceLists:
    """After `open`, the next rows' ids are in `buffer` from `ids_at`, and their times from `times_at`."""

    def __init__(self, reader: WalkReader) -> None:
        self._reader = reader
        self._lists = bytearray()
        self._held: dict[int, HeldRows] = {}
        self._open_held: HeldRows | None = None
        bounds = self._reader.reads.cache.bounds
        self._min_fill, self._max_prefix = bounds.min_fill, bounds.max_prefix

    def begin(self, step: Step, group_size: int) -> None:
        self._step, self._group_size, self._count = step, group_size, 0
        self._looks_up, self.is_too_long = step.looks_up(), False
        if self._held:
            self._held = {}

    def add(self, source: int) -> int:
        """Returns the list's place."""
        at = _WORDS * self._count
        self._count += 1
        memory.reserve(self._lists, 8 * _WORDS * self._count)
        memory.set_word(self._lists, at + _SOURCE, source)
        memory.set_word(self._lists, at + _STATE, _NEW)
        memory.set_word(self._lists, at + _READ, 0)
        return self._count - 1

    def from_id(self, place: int) -> int:
        return self._step.sources.get(self._get(place, _SOURCE), ROW_ID)

    def open(self, place: int) -> int:
        """How many rows are at hand: 0 at the list's end, or MISSED once `miss` has been started.

        `is_last` says whether the list ends with them.
        """
        reader, entry, count = self._reader, self._reader.view, -1
        if self._held and place in self._held:
            return self._open_held_rows(self._held[place])
        self._open_held = None
        if reader.open_list(self._step, self._get(place, _SOURCE)):
            count = entry.count
            if not self._may_read(place, count):
                return 0
            if not self._looks_up and self._open_prefix(place, entry):
                self._note_hit(place)
                return self._available
            query = self._step.shared_lookup() if self._looks_up else self._page(reader.query, place)
            reader.aim(query, self._step, self._get(place, _SOURCE))
            reader.work += entry.prefix if self._looks_up else 0
            if reader.reads.cache.answers.select(query, entry, entry) is not None:
                self._note_hit(place)
                return self.hold(place, query, entry)
        self._start_miss(place, count)
        return MISSED

    def time(self, position: int) -> int:
        return memory.load(self.buffer, self.times_at + position * self.time_width, self.time_width)

    def advance(self, place: int, count: int) -> None:
        """Passes so many of the open rows, which must be at least one."""
        held, rows = self._open_held, self._reader.view.rows
        self._step.spend(count)
        if held is not None:
            held.taken += count
            if held.taken == held.count:
                del self._held[place]
        elif count < self._available or not self.is_last:
            last = self._start + count - 1
            self._passed(place, count, rows.cell(TIME, last), rows.cell(SEQ, last), rows.to_id(last))

    def hold(self, place: int, query: CacheQuery, entry: Entry) -> int:
        """Copies the rows that the query has selected, and opens them. Returns how many there are."""
        rows, count = entry.rows, query.length
        if not (self._may_read(place, entry.count) and count):
            return 0
        is_last = (
            self._looks_up
            or count < query.limit
            or self._get(place, _READ) + count >= self._step.limit
            or (query.start + count == entry.prefix and entry.is_complete())
        )
        held = self._held[place] = HeldRows(count, is_last)
        for position in range(count):
            memory.store(held.buffer, 8 * position, 8, rows.to_id(query.row(position)))
            memory.store(held.buffer, 8 * (count + position), 8, rows.cell(TIME, query.row(position)))
        last = query.row(count - 1)
        self._passed(place, count, rows.cell(TIME, last), rows.cell(SEQ, last), rows.to_id(last))
        self._reader.work += 2 * count
        self._reader.held_bytes += 16 * count
        return self._open_held_rows(held)

    def _get(self, place: int, word: int) -> int:
        return memory.word(self._lists, _WORDS * place + word)

    def _passed(self, place: int, count: int, time: int, seq: int, to_id: int) -> None:
        lists, at = self._lists, _WORDS * place
        memory.set_word(lists, at + _READ, memory.word(lists, at + _READ) + count)
        memory.set_word(lists, at + _TIME, time)
        memory.set_word(lists, at + _SEQ, seq)
        memory.set_word(lists, at + _TO_ID, to_id)

    def _may_read(self, place: int, count: int) -> bool:
        """Refuses at once a list that is sure to pass the budget."""
        step = self._step
        if count > step.longest:
            self.is_too_long = True
            return False
        if step.kind != NEWEST and step.high == HIGHEST and step.low == LOWEST and not self._looks_up:
            step.check_budget(min(count, step.limit) - self._get(place, _READ))
        return True

    def _note_hit(self, place: int) -> None:
        if self._get(place, _STATE) == _NEW:
            memory.set_word(self._lists, _WORDS * place + _STATE, _HIT)
            self._reader.note_hit()

    def _open_prefix(self, place: int, entry: Entry) -> bool:
        """False if the next edge is beyond the prefix, or the list is better read from one fetch."""
        step, rows, prefix, read = self._step, entry.rows, entry.prefix, self._get(place, _READ)
        start, stop = 0, prefix
        if read:
            time, seq, to_id = self._get(place, _TIME), self._get(place, _SEQ), self._get(place, _TO_ID)
            start = rows.count_before(prefix, time, seq, to_id, True)
        elif step.high != HIGHEST:
            start = rows.count_before(prefix, step.high, HIGHEST, HIGHEST, False)
        if step.low != LOWEST:
            stop = rows.count_before(prefix, step.low, LOWEST, LOWEST, True)
        self.is_last = stop < prefix or prefix >= entry.count or stop - start >= step.limit - read
        if not (self.is_last or read or step.kind == NEWEST) and prefix < self._max_prefix:
            # The rest may come from a later version, and an edge that had moved would count twice or never.
            return False
        self._start, self._available = start, max(0, min(stop - start, step.limit - read))
        self.buffer, self.ids_at, self.time_width = rows.buffer, rows.ids_at + 8 * start, rows.width(TIME)
        self.times_at = rows.column_at(TIME) + start * self.time_width
        return self._available > 0 or self.is_last

    def _open_held_rows(self, held: HeldRows) -> int:
        self._open_held, self.is_last = held, held.is_last
        self.buffer, self.time_width = held.buffer, 8
        self.ids_at, self.times_at = 8 * held.taken, 8 * (held.count + held.taken)
        return held.count - held.taken

    def _page(self, query: CacheQuery, place: int) -> CacheQuery:
        """Loads the query for the list's next rows. A later walk asks the same, and finds a kept answer."""
        step, read = self._step, self._get(place, _READ)
        if step.kind != NEWEST:
            wanted = _MAX_FETCHED if read >= self._max_prefix else self._max_prefix - read
        elif read:
            wanted = 3 * read + 2 if self._group_size > _FEW_LISTS else max(step.wanted + 1, 2 * read)
        else:  # One more than can be used shows that no edge with the same time is left.
            wanted = min(step.wanted + 1, 2 + 2 * step.wanted // self._group_size)
        query.reset(PAGE, 0, 0)
        query.high, query.low, query.limit = step.high, step.low, min(wanted, step.limit - read, _MAX_FETCHED)
        if read:
            query.has_after, query.after_time = True, self._get(place, _TIME)
            query.after_seq, query.after_id = self._get(place, _SEQ), self._get(place, _TO_ID)
        return query

    def _start_miss(self, place: int, count: int) -> None:
        """`count` is that of the list's entry, or -1."""
        reader, step = self._reader, self._step
        self.miss: WalkMiss = reader.new_miss(step, self._get(place, _SOURCE))
        query, self.miss.place = self.miss.question.query, place
        if self._get(place, _STATE) != _MISS:
            memory.set_word(self._lists, _WORDS * place + _STATE, _MISS)
            step.missed += 1
        if self._looks_up:
            step.load_lookup(query)
            self.miss.rows = _ROWS_PER_ID * query.id_count
            reader.work += self.miss.rows
        else:
            self.miss.rows = self._get(place, _READ) + self._page(query, place).limit
            reader.aim(query, step, self.miss.source)
            self.miss.first_fetch = self._prefix_fetch(query, self.miss.rows, count)
        reader.start(self.miss)

    def _prefix_fetch(self, query: CacheQuery, rows: int, count: int) -> Fetch | None:
        """The prefix that should have the query's rows, if that can be told and the cache would keep it."""
        is_from_top = query.high == HIGHEST and (query.low == LOWEST or self._step.kind == NEWEST)
        if not is_from_top or rows > self._max_prefix:
            return None
        if count >= 0:  # The database reads a list that it knows to be short at less cost.
            rows = min(rows, count + _SPARE_ROWS)
        return Fetch(query.key(), rows if self._group_size > _FEW_LISTS else max(rows, self._min_fill))
