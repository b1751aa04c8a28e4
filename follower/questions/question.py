"""A question is one item of a read call: a cache query, and the form in which its answer is written.

A combination puts several queries, one after another.
"""

from follower.questions.combination import Combination
from follower.questions.forms import (
    AS_ASSOC_COUNT,
    AS_COMBINATION,
    AS_COUNT,
    AS_DATA,
    AS_EDGE_ID,
    AS_EDGES,
    AS_FLAG,
    AS_ID_LIST,
    AS_ID_SET,
    AS_RESULT,
    AS_SELECTION,
    AS_WALK,
)
from follower.questions.results import count_that_fit, write_edges, write_ids, write_object, write_selection
from tao.cache.bounds import Bounds
from tao.cache.format.constants import BY_RANK, HEAD, ID, PAGE, RANK, SEQ, TIME
from tao.cache.format.entry import Entry
from tao.cache.hot import HotKeys
from tao.cache.query import CacheQuery
from tao.messages.peer import Fetch
from tao.model.keys import OBJECTS
from tao.wire.codec.kinds import I32, I64, LIST, SET, STRING
from tao.wire.codec.writer import Writer

_MAX_I32 = 2**31 - 1
_COMBINATION_WEIGHT = 64
_WALK_WEIGHT = 128


class Question:
    def __init__(self, hot: HotKeys, hot_reads_per_s: float, max_page_bytes: int) -> None:
        self.query = CacheQuery()
        self.form = AS_RESULT
        self.wants_hot = self.wants_versions = False
        self._rows_written = 0
        self._combination: Combination | None = None
        self._hot = hot
        self._hot_reads_per_s = hot_reads_per_s
        self._max_page_bytes = max_page_bytes

    def begin_combination(self) -> Combination:
        if self._combination is None:  # Most questions never need one.
            self._combination = Combination(self.query)
        self.form = AS_COMBINATION
        return self._combination

    def is_combination(self) -> bool:
        return self.form == AS_COMBINATION

    def is_basic_lookup(self) -> bool:
        return self.form in (AS_FLAG, AS_EDGE_ID, AS_DATA, AS_ID_SET)

    def keys(self) -> list[bytes]:
        return self._combination.keys() if self._combination and self.is_combination() else [self.query.key()]

    def weight(self) -> int:
        if self.form == AS_WALK:
            return _WALK_WEIGHT
        return _COMBINATION_WEIGHT if self.is_combination() else self.query.weight()

    def wider(self, entry: Entry | None, bounds: Bounds) -> Fetch | None:
        if entry is None and self.form in (AS_COMBINATION, AS_SELECTION) and self.query.kind == HEAD:
            return Fetch(self.query.key(), prefix=bounds.min_fill)  # Its rows are needed next.
        return self.query.wider(entry, bounds)

    def answer(self, entry: Entry, writer: Writer) -> bool:
        """Writes the rows that the query has selected. False if the question needs another query."""
        form, query, rows = self.form, self.query, entry.rows
        if form == AS_RESULT:
            self._write_result(entry, writer)
        elif form == AS_COMBINATION:
            start = writer.at  # The room past the reply's end is free for a moment.
            write_selection(writer, query, entry)
            writer.at = start
            return self.combine(writer.buffer, start, writer)
        elif form == AS_SELECTION:
            write_selection(writer, query, entry)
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

    def combine(self, selection: bytearray, at: int, writer: Writer) -> bool:
        """As `answer`, for a combination whose query has been answered with this selection."""
        assert self._combination is not None
        is_done = self._combination.advance(selection, at)
        if is_done:
            self._combination.write(writer)
        return is_done

    def _write_result(self, entry: Entry, writer: Writer) -> None:
        query, field_id = self.query, 0
        if query.kind != HEAD:
            field_id = self._write_rows(entry, writer)
        elif query.space != OBJECTS:
            field_id = 1
            writer.integer_field(I64, field_id, 0, entry.count)
        elif entry.has_object:
            field_id = 5
            write_object(writer, query.id, entry)
        if self.wants_hot:
            writer.flag_field(
                6, field_id, self._hot.reads_per_s(query.space, query.id) >= self._hot_reads_per_s
            )
            field_id = 6
        if self.wants_versions and query.space != OBJECTS:
            self._write_versions(entry, writer, field_id)
        writer.end_struct()

    def _write_versions(self, entry: Entry, writer: Writer, previous_id: int) -> None:
        writer.integer_field(I64, 7, previous_id, entry.version)
        if self.query.kind != HEAD and self.query.with_data:
            writer.field(LIST, 8, 7)
            writer.list_header(I64, self._rows_written)
            for position in range(self._rows_written):
                writer.integer(I64, entry.rows.cell(SEQ, self.query.row(position)))

    def _write_rows(self, entry: Entry, writer: Writer) -> int:
        """Returns the id of the last field that it wrote."""
        query, rows, field_id = self.query, entry.rows, 2 if self.query.with_data else 3
        count = count_that_fit(query, rows, self._max_page_bytes) if query.kind == PAGE else query.length
        self._rows_written = count
        writer.field(LIST, field_id, 0)
        if query.with_data:
            write_edges(writer, query, rows, count)
        else:
            write_ids(writer, query, rows, count)
        if query.kind != PAGE or not count or not (query.cut or count < query.length or count == query.limit):
            return field_id
        last = query.row(count - 1)
        writer.field(STRING, 4, field_id)
        writer.length(33 if query.order == BY_RANK else 25)
        writer.fixed(1, query.order)
        if query.order == BY_RANK:
            writer.fixed(8, rows.cell(RANK, last))
        writer.fixed(8, rows.cell(TIME, last))
        writer.fixed(8, rows.cell(SEQ, last))
        writer.fixed(8, rows.to_id(last))
        return 4
