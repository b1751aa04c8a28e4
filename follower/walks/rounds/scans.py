"""One hop for one group: merges its lists, and what other shards have found, into the group's rows.

The lists wait in a queue, by the latest time that their next edge can have. For `newest`, the scan always
reads the first of them, and ends once none can change the answer. So it reads the head of each list, and
little more.

After a cursor it reads the earlier pages' edges again. That is the only way to know which ids those pages
had, since an id may also have an older edge in another list.
"""

from follower.walks.rounds.constants import (
    EVERY_ID,
    FINISHED,
    MISSED,
    MOST_PATHS,
    NEWEST,
    ROW_BYTES,
    UNFINISHED,
    WAITING,
    WORK_OF_LIST,
)
from follower.walks.rounds.lists import SourceLists
from follower.walks.rounds.reader import WalkMiss, WalkReader
from follower.walks.rounds.steps import Step, StepPart
from follower.walks.rounds.tables import Heap, IdTable
from tao.cache.format.constants import HIGHEST, LOWEST
from tao.cache.format.entry import Entry
from tao.native import memory

_OPENING = 0
_READING = 1
_RANKING = 2
_GIVING_RANKED = 3
_GIVING_IN_ORDER = 4
_GIVEN = 5

_ROWS_AT_ONE_GO = 2048 if memory.compiled() else 128
_NEWEST_AT_ONE_GO = 32
_BYTES_OF_ID = 128  # In the table, its index, and the step's rows.


class Scan:
    def __init__(self, reader: WalkReader) -> None:
        self._reader = reader
        self._lists = SourceLists(reader)
        self._table = IdTable()
        self._queue = Heap()  # Its keys are the complements of times, so that the latest is on top.
        self._best = Heap()  # While reading, the times of the newest ids. Then the group's rows.

    def begin(self, step: Step, start: int, stop: int) -> None:
        """The group has the step's sources from `start` to before `stop`."""
        self._step, self._group, self._next, self._stop = step, step.group_of(start), start, stop
        self._is_alone = stop - start == 1
        self._stage, self._floor = _OPENING, LOWEST
        self._part: StepPart | None = None  # That whose rows are being added.
        self.is_parked = False  # It has returned WAITING, and runs again when a miss of its own ends.
        self._waiting = self._blocking = self._queue.length = self._best.length = 0
        self._table.clear()
        self._lists.begin(step, stop - start)

    def run(self, until_work: int) -> int:
        """Returns FINISHED once the step has the group's rows, WAITING for misses, or UNFINISHED."""
        reader = self._reader
        while reader.work < until_work and not reader.is_full:
            if self._stage == _OPENING:
                self._open_next()
            elif self._stage == _GIVEN:
                found = self._step.found
                found.set_span(self._group, self._first, found.length - self._first, self._floor)
                return FINISHED
            elif self._stage == _READING:
                if not self._read_next():
                    self.is_parked = True
                    return WAITING
            elif self._stage == _RANKING:
                self._rank_some()
            elif self._stage == _GIVING_RANKED:
                self._give_ranked()
            else:
                self._give_in_order()
        return UNFINISHED

    def take(self, miss: WalkMiss, entry: Entry) -> None:
        """Takes the end of one of its misses."""
        self._waiting -= 1
        self._blocking -= miss.is_blocking
        if self._lists.hold(miss.place, miss.question.query, entry):
            self._enqueue(miss.place, self._lists.time(0))

    def _open_next(self) -> None:
        if self._part is not None:
            self._add_from_part(self._part)
        elif self._queue.length and self._step.kind != NEWEST:
            self._read_next()  # Now, while the list is in the processor's cache.
        elif self._next == self._stop:
            self._queue.order()
            self._stage = _READING
        else:
            part = self._step.part_of(self._next)
            if part is None:
                self._add_list(self._lists.add(self._next))
            elif part.last_group != self._group:
                self._part, part.last_group, part.taken = part, self._group, 0
                self._floor = max(self._floor, part.found.floor(self._group))
            self._next += 1
            self._reader.work += 1

    def _add_from_part(self, part: StepPart) -> None:
        left = part.found.count(self._group) - part.taken
        count, start = min(left, _ROWS_AT_ONE_GO), part.found.start(self._group) + part.taken
        if self._make_room(count):
            before = self._table.length
            part.found.add_to(self._table, start, start + count)
            self._note_added(count, before)
            part.taken += count
            if count == left:
                self._part = None

    def _add_list(self, place: int) -> None:
        if self._step.kind != NEWEST and not self._is_alone:
            self._enqueue(place, HIGHEST)
            return
        count = self._lists.open(place)
        if count == MISSED:
            self._await(HIGHEST)
        elif count and not (self._is_alone and self._give_alone(place, count)):
            self._enqueue(place, self._lists.time(0))

    def _give_alone(self, place: int, count: int) -> bool:
        """A group's only list has no id twice, and is in order but for ties. So its rows may be the answer.

        False if they are not, and nothing has been done.
        """
        lists, step, found = self._lists, self._step, self._step.found
        first, via, previous, read = found.length, lists.from_id(place), step.after_time, 0
        if step.kind == MOST_PATHS or (step.kind == EVERY_ID and not lists.is_last):
            return False
        while read < min(count, _ROWS_AT_ONE_GO):
            time, id_ = lists.time(read), memory.load(lists.buffer, lists.ids_at + 8 * read, 8)
            if step.kind == NEWEST and (time >= previous or found.length - first == step.wanted):
                self._floor = time + 1 if time < previous else LOWEST
                break
            if step.passes(id_):
                found.add(id_, time, via, 1, self._group)
            previous, read = time, read + 1
        self._reader.work += 4 * read
        if self._floor == LOWEST and not (read == count and lists.is_last):
            found.cut(first)
            return False
        step.spend(read)
        self._reader.held_bytes += ROW_BYTES * read
        self._stage, self._first = _GIVEN, first
        return True

    def _enqueue(self, place: int, time: int) -> None:
        if self._step.kind != NEWEST:
            self._queue.push(LOWEST, 0, place)
        elif self._stage == _OPENING:
            self._queue.append(~time, 0, place)
        else:
            self._queue.push(~time, 0, place)

    def _await(self, time: int) -> None:
        """For the miss that the lists have just started, whose edges are no later than `time`.

        Reading goes on meanwhile, so that the misses of many lists are found, and fetched, together. But no
        id may count towards the answer while a miss could show that an earlier page had it.
        """
        miss = self._lists.miss
        miss.scan, miss.is_blocking = self, time >= self._step.after_time
        self._waiting += 1
        self._blocking += miss.is_blocking

    def _read_next(self) -> bool:
        """False if it must wait."""
        queue, lists = self._queue, self._lists
        latest, place = ~queue.key, queue.value
        if not queue.length or self._has_enough(latest):
            if not self._waiting:
                self._end_reading()
            return not self._waiting
        if self._blocking and latest < self._step.after_time:
            return False
        available = lists.open(place)
        count = min(available, _NEWEST_AT_ONE_GO if self._step.kind == NEWEST else _ROWS_AT_ONE_GO)
        if count > 0 and not self._make_room(count):
            return True
        if count > 0:
            self._read_rows(place, count, available)
            return True
        queue.pop()
        if count == MISSED:
            self._await(latest)
        return True

    def _read_rows(self, place: int, count: int, available: int) -> None:
        lists, before = self._lists, self._table.length
        if self._step.kind == NEWEST:
            count = self._add_newest(count, lists.from_id(place))
        else:
            self._table.add_edges(
                lists.buffer, lists.ids_at, lists.times_at, lists.time_width, count, lists.from_id(place)
            )
        self._note_added(count, before)
        if count < available or not lists.is_last:
            if self._step.kind == NEWEST:
                self._queue.replace_top(~lists.time(min(count, available - 1)), 0, place)
        else:
            self._queue.pop()
        if count:
            lists.advance(place, count)

    def _add_newest(self, count: int, via: int) -> int:
        """Adds the open rows for as long as no other list has a later edge. Returns how many."""
        lists, step = self._lists, self._step
        earliest = ~self._queue.next_key()
        if self._blocking:
            earliest = max(earliest, step.after_time)
        for position in range(count):
            time = memory.load(lists.buffer, lists.times_at + position * lists.time_width, lists.time_width)
            if time < earliest or self._has_enough(time):
                return position
            id_ = memory.load(lists.buffer, lists.ids_at + 8 * position, 8)
            if self._table.add(id_, time, via, 1) and time < step.after_time and step.passes(id_):
                self._best.offer(time, 0, 0, step.wanted)
        return count

    def _has_enough(self, time: int) -> bool:
        """Whether no edge of this time or an earlier one can change the answer."""
        return 0 < self._step.wanted <= self._best.length and time < self._best.key

    def _make_room(self, count: int) -> bool:
        if self._table.make_room(count):
            return True
        self._reader.work += 8 * _ROWS_AT_ONE_GO
        return False

    def _note_added(self, count: int, ids_before: int) -> None:
        self._reader.work += count + WORK_OF_LIST
        self._reader.held_bytes += _BYTES_OF_ID * (self._table.length - ids_before)

    def _end_reading(self) -> None:
        if self._lists.is_too_long:
            self._floor = HIGHEST
        elif self._queue.length:
            self._floor = max(self._floor, ~self._queue.key + 1)
        # Only the node that took the call has all the edges, so another node's part ranks nothing.
        is_ranked = self._step.kind != EVERY_ID and not self._reader.read.is_part
        table, self._is_ranked, self._first = self._table, is_ranked, -1
        is_in_order = (
            self._step.kind == NEWEST and table.length <= _ROWS_AT_ONE_GO and table.is_newest_first()
        )
        self._stage = _RANKING if is_ranked and not is_in_order else _GIVING_IN_ORDER
        self._next = self._best.length = 0

    def _rank_some(self) -> None:
        table, step, best = self._table, self._step, self._best
        row, stop = self._next, min(table.length, self._next + _ROWS_AT_ONE_GO)
        while row < stop:
            id_ = table.id(row)
            if step.kind == MOST_PATHS:
                if step.passes(id_):
                    best.offer(table.paths(row), ~id_, row, step.wanted)
                row = table.next_with_paths(row + 1, stop, best.key if best.length == step.wanted else 0)
            else:
                if self._is_on_page(table.time(row), id_) and step.passes(id_):
                    best.offer(table.time(row), id_, row, step.wanted)
                row += 1
        self._reader.work += 4 * (stop - self._next) + 1
        self._next = stop
        if stop == table.length:
            if best.length < step.wanted:
                best.order()
            self._stage, self._first = _GIVING_RANKED, step.found.extend(best.length)

    def _is_on_page(self, time: int, id_: int) -> bool:
        step = self._step
        if time < self._floor:
            return False
        return not step.depth or time < step.after_time or (time == step.after_time and id_ < step.after_id)

    def _give_ranked(self) -> None:
        """The heap gives the last row first."""
        table, best, found = self._table, self._best, self._step.found
        for _ in range(min(best.length, _ROWS_AT_ONE_GO)):
            row, at = best.value, self._first + best.length - 1
            found.put(at, table.id(row), table.time(row), table.via(row), table.paths(row), self._group)
            best.pop()
            self._reader.work += WORK_OF_LIST
        if not best.length:
            self._stage = _GIVEN

    def _give_in_order(self) -> None:
        table, step, stop = self._table, self._step, min(self._table.length, self._next + _ROWS_AT_ONE_GO)
        if self._first < 0:
            self._first = step.found.length
        for row in range(self._next, stop):
            if self._is_ranked and (
                step.found.length - self._first == step.wanted
                or not self._is_on_page(table.time(row), table.id(row))
            ):
                continue
            if step.passes(table.id(row)):
                step.found.add(table.id(row), table.time(row), table.via(row), table.paths(row), self._group)
        self._reader.work += 4 * (stop - self._next) + 1
        self._next = stop
        if stop == table.length:
            self._stage = _GIVEN
