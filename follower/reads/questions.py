"""A question is one item of a read call: a cache query, and the form in which its answer is written.

An intersection puts several queries, one after another: both counts, a page of the smaller list, and a
lookup of that page's ids in the other list.
"""

from follower.reads.forms import (
    AS_ASSOC_COUNT,
    AS_COUNT,
    AS_EDGE_ID,
    AS_EDGES,
    AS_FLAG,
    AS_ID_LIST,
    AS_ID_SET,
    AS_RESULT,
)
from follower.reads.results import count_that_fit, write_edges, write_ids, write_object
from tao.cache.bounds import Bounds
from tao.cache.format.constants import BY_RANK, HEAD, ID, LOOKUP, PAGE, RANK, SEQ, TIME
from tao.cache.format.entry import Entry
from tao.cache.hot import HotKeys
from tao.cache.query import CacheQuery
from tao.messages.peer import Fetch
from tao.model.cursors import INTERSECTION_CURSOR
from tao.model.keys import OBJECTS
from tao.native import memory
from tao.wire.codec.kinds import I32, I64, LIST, SET, STRING, STRUCT
from tao.wire.codec.writer import Writer

# The steps of an intersection, as further forms.
_FIRST_COUNT = 9
_SECOND_COUNT = 10
_WALK = 11
_MATCH = 12

_MAX_I32 = 2**31 - 1
_INTERSECTION_WEIGHT = 64


class Question:
    def __init__(self, hot: HotKeys, hot_reads_per_s: float, max_page_bytes: int) -> None:
        self.query = CacheQuery()
        self.form = AS_RESULT
        self.wants_hot = False
        self._hot = hot
        self._hot_reads_per_s = hot_reads_per_s
        self._max_page_bytes = max_page_bytes

    def intersect_with(self, space: int, id_: int, limit: int) -> None:
        """The query's list is the first of the two."""
        self.other_space, self.other_id, self._limit = space, id_, limit
        self.form, self._side = _FIRST_COUNT, 0

    def resume_intersection(self, side: int, time: int, seq: int, to_id: int) -> None:
        """Goes on from a cursor, in the list that the first page walked."""
        if side:
            self._change_sides(HEAD)
        self._begin_walk()
        query = self.query
        query.has_after, query.after_time, query.after_seq, query.after_id = True, time, seq, to_id

    def is_intersection(self) -> bool:
        return self.form >= _FIRST_COUNT

    def weight(self) -> int:
        return _INTERSECTION_WEIGHT if self.is_intersection() else self.query.weight()

    def wider(self, entry: Entry | None, bounds: Bounds) -> Fetch | None:
        if entry is None and self.form in (_FIRST_COUNT, _SECOND_COUNT):  # Its rows will be needed next.
            return Fetch(self.query.key(), prefix=bounds.min_fill)
        return self.query.wider(entry, bounds)

    def answer(self, entry: Entry, writer: Writer) -> bool:
        """Writes the rows that the query has selected. False if the question needs another query."""
        form, query, rows = self.form, self.query, entry.rows
        if form >= _FIRST_COUNT:
            return self._advance_intersection(entry, writer)
        if form == AS_RESULT:
            self._write_result(entry, writer)
        elif form in (AS_ID_LIST, AS_ID_SET):
            writer.field(LIST if form == AS_ID_LIST else SET, 0, 0)
            write_ids(writer, query, rows, query.length)
        elif form == AS_COUNT:
            writer.integer_field(I32, 0, 0, min(entry.count, _MAX_I32))
        elif form == AS_ASSOC_COUNT:
            writer.integer_field(I64, 1, 0, query.id)
            writer.integer_field(I32, 2, 1, min(entry.count, _MAX_I32))
            writer.end_struct()
        elif form == AS_FLAG:
            writer.flag_field(0, 0, query.length != 0)
        elif form == AS_EDGE_ID:
            writer.integer_field(I64, 0, 0, rows.cell(ID, query.row(0)) if query.length else 0)
        elif form == AS_EDGES:
            writer.field(LIST, 1, 0)
            write_edges(writer, query, rows, query.length)
        elif query.length:
            at = rows.data_at + rows.data_start(query.row(0))
            writer.string_field(0, 0, rows.buffer, at, rows.data_length(query.row(0)))
        else:
            writer.string_field(0, 0, entry.buffer, 0, 0)
        return True

    def _write_result(self, entry: Entry, writer: Writer) -> None:
        query, field_id = self.query, 0
        if query.kind != HEAD:
            field_id = self._write_rows(entry, writer)
        elif query.space != OBJECTS:
            field_id = 1
            writer.integer_field(I64, field_id, 0, entry.count)
        elif entry.has_object:
            field_id = 5
            writer.field(STRUCT, field_id, 0)
            write_object(writer, query.id, entry)
        if self.wants_hot:
            writer.flag_field(
                6, field_id, self._hot.reads_per_s(query.space, query.id) >= self._hot_reads_per_s
            )
        writer.end_struct()

    def _write_rows(self, entry: Entry, writer: Writer) -> int:
        """Returns the id of the last field that it wrote."""
        query, rows, field_id = self.query, entry.rows, 2 if self.query.with_data else 3
        count = count_that_fit(query, rows, self._max_page_bytes) if query.kind == PAGE else query.length
        writer.field(LIST, field_id, 0)
        if query.with_data:
            write_edges(writer, query, rows, count)
        else:
            write_ids(writer, query, rows, count)
        if query.kind != PAGE or not count or not (query.cut or count < query.length or count == query.limit):
            return field_id
        self._note_place(entry, query.row(count - 1))
        rank = rows.cell(RANK, query.row(count - 1))
        self._write_cursor(writer, field_id, query.order, query.order == BY_RANK, rank)
        return 4

    def _note_place(self, entry: Entry, index: int) -> None:
        rows = entry.rows
        self._time, self._seq, self._to_id = rows.cell(TIME, index), rows.cell(SEQ, index), rows.to_id(index)

    def _write_cursor(self, writer: Writer, previous_id: int, kind: int, has_first: bool, first: int) -> None:
        writer.field(STRING, 4, previous_id)
        writer.length(33 if has_first else 25)
        writer.fixed(1, kind)
        if has_first:
            writer.fixed(8, first)
        writer.fixed(8, self._time)
        writer.fixed(8, self._seq)
        writer.fixed(8, self._to_id)

    def _advance_intersection(self, entry: Entry, writer: Writer) -> bool:
        query, rows = self.query, entry.rows
        if self.form == _FIRST_COUNT:
            self.form, self._first_count = _SECOND_COUNT, entry.count
            self._change_sides(HEAD)
        elif self.form == _SECOND_COUNT:
            if entry.count >= self._first_count:
                self._change_sides(HEAD)
            self._begin_walk()
        elif self.form == _WALK and query.length:
            self.form, self._walked_count = _MATCH, query.length
            self._walked = bytearray(8 * query.length)
            self._note_place(entry, query.row(query.length - 1))
            self._change_sides(LOOKUP)
            for position in range(self._walked_count):
                memory.set_word(self._walked, position, rows.to_id(query.row(position)))
                query.add_id(rows.to_id(query.row(position)))
            query.end_ids()
        else:
            self._write_intersection(entry, writer)
            return True
        return False

    def _change_sides(self, kind: int) -> None:
        space, id_ = self.other_space, self.other_id
        self.other_space, self.other_id, self._side = self.query.space, self.query.id, 1 - self._side
        self.query.reset(kind, space, id_)

    def _begin_walk(self) -> None:
        self.query.reset(PAGE, self.query.space, self.query.id)
        self.form, self.query.limit, self._walked_count = _WALK, self._limit, 0

    def _write_intersection(self, entry: Entry, writer: Writer) -> None:
        """In the order of the list that was walked."""
        query = self.query
        query.id_count = 0
        for position in range(query.length):
            query.add_id(entry.rows.to_id(query.row(position)))
        query.end_ids()
        shared = 0
        for position in range(self._walked_count):
            if query.asks_for(memory.word(self._walked, position)):
                memory.set_word(self._walked, shared, memory.word(self._walked, position))
                shared += 1
        writer.field(LIST, 3, 0)
        writer.list_header(I64, shared)
        for position in range(shared):
            writer.integer(I64, memory.word(self._walked, position))
        if self._walked_count and self._walked_count == self._limit:
            self._write_cursor(writer, 3, INTERSECTION_CURSOR, True, 1 - self._side)
        writer.end_struct()
