cimport cython

from follower.walks.rounds.lists cimport SourceLists
from follower.walks.rounds.reader cimport WalkMiss, WalkReader
from follower.walks.rounds.steps cimport Step, StepPart
from follower.walks.rounds.tables cimport Heap, IdTable
from tao.cache.format.entry cimport Entry
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 EVERY_ID, FINISHED, MISSED, MOST_PATHS, NEWEST, ROW_BYTES, UNFINISHED, WAITING, WORK_OF_LIST, HIGHEST, LOWEST
cdef i64 _OPENING, _READING, _RANKING, _GIVING_RANKED, _GIVING_IN_ORDER, _GIVEN, _ROWS_AT_ONE_GO, _NEWEST_AT_ONE_GO, _BYTES_OF_ID


@cython.final
cdef class Scan:
    cdef bint is_parked, _is_alone, _is_ranked
    cdef WalkReader _reader
    cdef SourceLists _lists
    cdef IdTable _table
    cdef Heap _queue, _best
    cdef Step _step
    cdef StepPart _part
    cdef i64 _group, _next, _stop, _stage, _floor, _first, _waiting, _blocking

    cdef int begin(self, Step step, i64 start, i64 stop) except -1
    cdef i64 run(self, i64 until_work) except -1
    cdef int take(self, WalkMiss miss, Entry entry) except -1
    cdef int _open_next(self) except -1
    @cython.locals(left=i64, count=i64, start=i64)
    cdef int _add_from_part(self, StepPart part) except -1
    @cython.locals(count=i64)
    cdef object _add_list(self, i64 place)
    @cython.locals(read=i64, previous=i64)
    cdef bint _give_alone(self, i64 place, i64 count) except -1
    cdef int _enqueue(self, i64 place, i64 time) except -1
    cdef int _await(self, i64 time) except -1
    @cython.locals(latest=i64, count=i64)
    cdef bint _read_next(self) except -1
    cdef int _read_rows(self, i64 place, i64 count, i64 available) except -1
    @cython.locals(earliest=i64, position=i64)
    cdef i64 _add_newest(self, i64 count, i64 via) except -1
    cdef inline bint _has_enough(self, i64 time) noexcept
    cdef bint _make_room(self, i64 count) except -1
    cdef int _note_added(self, i64 count, i64 ids_before) except -1
    @cython.locals(is_ranked=bint, is_in_order=bint)
    cdef int _end_reading(self) except -1
    @cython.locals(row=i64, stop=i64)
    cdef int _rank_some(self) except -1
    cdef inline bint _is_on_page(self, i64 time, i64 id_) noexcept
    @cython.locals(at=i64, _=i64)
    cdef int _give_ranked(self) except -1
    @cython.locals(row=i64, stop=i64)
    cdef int _give_in_order(self) except -1
