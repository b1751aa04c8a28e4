cimport cython

from follower.questions.loading.walks cimport LevelPlan, WalkPlan
from follower.walks.rounds.reader cimport WalkReader
from follower.walks.rounds.steps cimport Step
from follower.walks.rounds.tables cimport IdGroups
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 ROW_AT, ROW_GROUP, ROW_ID, ROW_PATHS, ROW_SIZE, ROW_TIME, ROW_VALUE, ROW_VIA, WORK_OF_LIST
cdef i64 WALK_CURSOR, BOOL, I32, I64, LIST, MAP, STRING, STRUCT, _BYTES_AT_ONE_GO


@cython.final
cdef class RowWriter:
    cdef i64 last_field, _number, _first_addition, _row
    cdef WalkReader _reader
    cdef Writer _out
    cdef list _levels, _all_rows, _additions
    cdef LevelPlan _level
    cdef IdGroups _rows

    @cython.locals(last=i64)
    cdef int begin(self, WalkPlan plan, list rows, list additions, Writer out) except -1
    cdef bint write_some(self) except -1
    cdef int _open_level(self) except -1
    cdef bint _next_level(self) except -1
    @cython.locals(step=Step, previous=i64, addition=i64)
    cdef int _write_row(self, i64 row) except -1
    @cython.locals(step=Step, index=i64)
    cdef int _write_map(self, i64 row, i64 kind, i64 first, i64 count) except -1
