"""One page of the toIds that are in all of some lists, in any of others, and in none of the rest.

A combination walks one list, and looks the walked ids up in each of the other lists. With `allOf` it walks
the smallest list of `allOf`. Otherwise it walks each list of `anyOf` in turn, and leaves out the ids that an
earlier list has.
"""

from follower.questions.cursors import foreign_cursor
from tao.cache.format.constants import HEAD, HIGHEST, LOOKUP, PAGE
from tao.cache.query import CacheQuery
from tao.model.errors import InvalidArgument
from tao.model.keys import join_key
from tao.native import memory
from tao.wire.codec.kinds import I64, LIST, STRING
from tao.wire.codec.writer import Writer

_MAX_LISTS = 100
# A page ends early, with a cursor, once it has taken this much.
_MAX_LOOKED_UP = 50_000
_MAX_QUERIES = 200

_IDS_AT = 24  # In a selection.

_COUNTING = 0
_WALKING = 1
_MATCHING = 2

# What is known of a walked id.
_OUT = 0
_IN = 1
_NEEDS_ANY = 2  # It is in only if a list of `anyOf` has it.
_SET_ASIDE = 2  # A state that is shifted by this many bits is out.


class Combination:
    """After `begin`, `add_list` and `start`, answer `query` and call `advance` until that returns True."""

    def __init__(self, query: CacheQuery) -> None:
        self._query = query
        self._lists = bytearray()
        self._ids = bytearray()
        self._states = bytearray()
        self._positions = bytearray()  # Of the ids that are being looked up.
        self.list_count = 0

    def begin(self, all_of: int, any_of: int, none_of: int, limit: int, cursor_kind: int) -> None:
        """The lists are then added in that order."""
        total = all_of + any_of + none_of
        if not all_of + any_of:
            raise InvalidArgument("a combination needs a list in allOf or anyOf")
        if total > _MAX_LISTS:
            raise InvalidArgument(f"there are {total} lists to combine, over the limit of {_MAX_LISTS}")
        memory.reserve(self._lists, 16 * total)
        self._any_from, self._none_from, self._cursor_kind = all_of, all_of + any_of, cursor_kind
        self._left = min(limit, _MAX_LOOKED_UP // total)
        self.list_count = self._length = self._queries = self._walked = 0
        self._has_more = False

    def add_list(self, space: int, id_: int) -> None:
        memory.set_word(self._lists, 2 * self.list_count, space)
        memory.set_word(self._lists, 2 * self.list_count + 1, id_)
        self.list_count += 1

    def start(self) -> None:
        if self._any_from > 1:
            self._stage, self._least = _COUNTING, HIGHEST
            self._ask(HEAD, 0)
        else:
            self._walk(0)

    def resume(self, walked: int, time: int, seq: int, to_id: int) -> None:
        """Goes on from a cursor, in the list that the last page walked."""
        if not 0 <= walked < (self._any_from or self._none_from):
            raise foreign_cursor()
        self._walk(walked)
        query = self._query
        query.has_after = min(time, seq, to_id) < HIGHEST
        if query.has_after:
            query.after_time, query.after_seq, query.after_id = time, seq, to_id

    def keys(self) -> list[bytes]:
        lists = self._lists
        return [
            join_key(memory.word(lists, 2 * n), memory.word(lists, 2 * n + 1)) for n in range(self.list_count)
        ]

    def advance(self, selection: bytearray, at: int) -> bool:
        """Takes the query's answer, from `write_selection`. False if there is another query."""
        count = memory.load(selection, at, 8)
        if self._stage == _COUNTING:
            self._note_count(count)
            return False
        if self._stage == _WALKING:
            self._take_walked(selection, at, count)
            self._asked = -1
        else:
            self._take_matches(selection, at + _IDS_AT, count)
        if self._look_up_in_next():
            return False
        self._drop_rejected()
        if self._has_more or self._any_from or not self._left or self._walked + 1 == self._none_from:
            return True
        self._walk(self._walked + 1)
        self._time = self._seq = self._to_id = HIGHEST
        self._has_more = self._queries > _MAX_QUERIES
        return self._has_more

    def write(self, writer: Writer) -> None:
        """As a QueryResult."""
        writer.field(LIST, 3, 0)
        writer.list_header(I64, self._length)
        for position in range(self._length):
            memory.set_word(self._ids, position, memory.swap_bytes(memory.word(self._ids, position)))
        writer.copy_i64s(self._ids, 0, self._length)
        if self._has_more:
            writer.field(STRING, 4, 3)
            writer.length(33)
            writer.fixed(1, self._cursor_kind)
            writer.fixed(8, self._walked)
            writer.fixed(8, self._time)
            writer.fixed(8, self._seq)
            writer.fixed(8, self._to_id)
        writer.end_struct()

    def _ask(self, kind: int, index: int) -> None:
        self._query.reset(kind, memory.word(self._lists, 2 * index), memory.word(self._lists, 2 * index + 1))
        self._asked = index
        self._queries += 1

    def _note_count(self, count: int) -> None:
        if count < self._least:
            self._least, self._walked = count, self._asked
        if count and self._asked + 1 < self._any_from:
            self._ask(HEAD, self._asked + 1)
        else:
            self._walk(self._walked)

    def _walk(self, index: int) -> None:
        self._ask(PAGE, index)
        self._stage, self._walked, self._query.limit = _WALKING, index, self._left

    def _take_walked(self, selection: bytearray, at: int, count: int) -> None:
        """The ids go after those that earlier lists have given."""
        self._first, self._stop = self._length, self._length + count
        memory.reserve(self._ids, 8 * self._stop)
        memory.reserve(self._states, 8 * self._stop)
        memory.reserve(self._positions, 8 * count)
        state = _NEEDS_ANY if 0 < self._any_from < self._none_from else _IN
        for position in range(count):
            self._to_id = memory.load(selection, at + _IDS_AT + 8 * position, 8)
            memory.set_word(self._ids, self._first + position, self._to_id)
            memory.set_word(self._states, self._first + position, state)
        if count:
            self._time, self._seq = memory.load(selection, at + 8, 8), memory.load(selection, at + 16, 8)
        self._has_more = 0 < count == self._left
        self._left -= count

    def _look_up_in_next(self) -> bool:
        """Asks the next list that can still change the page. False if there is none."""
        query = self._query
        for index in range(self._asked + 1, self.list_count):
            if index == self._walked or (not self._any_from and self._walked < index < self._none_from):
                continue
            self._ask(LOOKUP, index)
            wanted = self._states_asked(index)
            for position in range(self._first, self._stop):
                if memory.word(self._states, position) & wanted:
                    memory.set_word(self._positions, query.id_count, position)
                    query.add_id(memory.word(self._ids, position))
            if query.id_count:
                query.end_ids()
                self._stage = _MATCHING
                return True
            self._queries -= 1
        return False

    def _states_asked(self, index: int) -> int:
        if index < self._any_from:
            return _IN | _NEEDS_ANY
        return _NEEDS_ANY if self._any_from and index < self._none_from else _IN

    def _take_matches(self, ids: bytearray, at: int, count: int) -> None:
        """Gives every id that was asked for the state for a miss, and then corrects those that were found."""
        query, states, positions = self._query, self._states, self._positions
        must_be_in, is_any = self._asked < self._any_from, self._states_asked(self._asked) == _NEEDS_ANY
        for place in range(query.id_count if must_be_in else 0):
            position = memory.word(positions, place)
            memory.set_word(states, position, memory.word(states, position) << _SET_ASIDE)
        for found in range(count):
            position = memory.word(positions, query.place_of(memory.load(ids, at + 8 * found, 8)))
            state = memory.word(states, position) >> _SET_ASIDE if must_be_in else _IN if is_any else _OUT
            memory.set_word(states, position, state)

    def _drop_rejected(self) -> None:
        for position in range(self._first, self._stop):
            if memory.word(self._states, position) == _IN:
                memory.set_word(self._ids, self._length, memory.word(self._ids, position))
                self._length += 1
