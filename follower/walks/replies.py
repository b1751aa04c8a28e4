"""Writes the rows of a walk as the fields of a QueryResult, a few at a time. The numbers are the IDL's."""

from follower.questions.cursors import WALK_CURSOR
from follower.questions.loading.walks import LevelPlan, WalkPlan
from follower.walks.rounds.constants import (
    ROW_AT,
    ROW_GROUP,
    ROW_ID,
    ROW_PATHS,
    ROW_SIZE,
    ROW_TIME,
    ROW_VALUE,
    ROW_VIA,
    WORK_OF_LIST,
)
from follower.walks.rounds.reader import WalkReader
from follower.walks.rounds.steps import Step
from follower.walks.rounds.tables import IdGroups
from tao.wire.codec.kinds import BOOL, I32, I64, LIST, MAP, STRING, STRUCT
from tao.wire.codec.writer import Writer

_BYTES_AT_ONE_GO = 128 * 1024


class RowWriter:
    def __init__(self, reader: WalkReader) -> None:
        self._reader = reader

    def begin(self, plan: WalkPlan, rows: list[IdGroups], additions: list[Step], out: Writer) -> None:
        """The lists are as a `Walker` leaves them."""
        self._levels, self._all_rows, self._additions, self._out = plan.levels, rows, additions, out
        self._number = self._first_addition = 0
        self._open_level()
        level, last = self._level, self._rows.length - 1
        if level.hops and not level.by_paths and last + 1 == level.limit > 0:
            out.field(STRING, 4, 0)
            out.length(25)
            out.fixed(1, WALK_CURSOR)
            out.fixed(8, plan.depth + level.limit)
            out.fixed(8, self._rows.get(last, ROW_TIME))
            out.fixed(8, self._rows.get(last, ROW_ID))
            out.field(LIST, 9, 4)
        else:
            out.field(LIST, 9, 0)
        out.list_header(STRUCT, self._rows.length)

    def write_some(self) -> bool:
        """True once all is written. `last_field` is then the id of the result's last field."""
        out = self._out
        stop_at = out.at + _BYTES_AT_ONE_GO
        while out.at < stop_at:
            if self._row < self._rows.length:
                self._write_row(self._row)
                self._row += 1
                self._reader.work += WORK_OF_LIST
            elif not self._next_level():
                self.last_field = 10 if self._number > 1 else 9
                return True
        self._reader.work += _BYTES_AT_ONE_GO >> 4
        return False

    def _open_level(self) -> None:
        self._level: LevelPlan = self._levels[self._number]
        self._rows: IdGroups = self._all_rows[self._number]
        self._row = 0

    def _next_level(self) -> bool:
        out, level = self._out, self._level
        if self._number:
            if level.parent:
                out.integer_field(I32, 3, 2, level.parent - 1)
            out.end_struct()
        self._number += 1
        if self._number == len(self._levels):
            return False
        if self._number == 1:
            out.field(LIST, 10, 9)
            out.list_header(STRUCT, len(self._levels) - 1)
        self._first_addition += level.with_object + len(level.counts) + len(level.edge_types)
        self._open_level()
        assert self._level.name is not None
        out.field(STRING, 1, 0)
        out.binary(self._level.name.encode())
        out.field(LIST, 2, 1)
        out.list_header(STRUCT, self._rows.length)
        return True

    def _write_row(self, row: int) -> None:
        out, level, rows, previous, addition = self._out, self._level, self._rows, 1, self._first_addition
        out.integer_field(I64, 1, 0, rows.get(row, ROW_ID))
        if level.hops:
            out.integer_field(I64, 2, 1, rows.get(row, ROW_TIME))
            out.integer_field(I64, 3, 2, rows.get(row, ROW_VIA))
            previous = 3
        if level.by_paths:
            out.integer_field(I64, 4, 3, rows.get(row, ROW_PATHS))
            previous = 4
        if level.with_object:
            step, addition = self._additions[addition], addition + 1
            if step.found.get(row, ROW_SIZE):
                out.field(STRUCT, 5, previous)
                out.copy(
                    self._reader.objects.buffer, step.found.get(row, ROW_AT), step.found.get(row, ROW_SIZE)
                )
                previous = 5
        if level.counts:
            out.field(MAP, 6, previous)
            self._write_map(row, I64, addition, len(level.counts))
            previous, addition = 6, addition + len(level.counts)
        if level.edge_types:
            out.field(MAP, 7, previous)
            self._write_map(row, BOOL, addition, len(level.edge_types))
            previous = 7
        if self._number:
            out.integer_field(I32, 8, previous, rows.get(row, ROW_GROUP))
        out.end_struct()

    def _write_map(self, row: int, kind: int, first: int, count: int) -> None:
        out = self._out
        out.map_header(I32, kind, count)
        for index in range(first, first + count):
            step = self._additions[index]
            out.integer(I32, step.space)
            if kind == BOOL:
                out.flag(step.found.get(row, ROW_VALUE) != 0)
            else:
                out.integer(I64, step.found.get(row, ROW_VALUE))
