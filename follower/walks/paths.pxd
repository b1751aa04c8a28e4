cimport cython

from follower.walks.rounds.reader cimport WalkReader
from follower.walks.rounds.steps cimport Scratch, Step
from follower.walks.rounds.tables cimport IdGroups, IdTable
from follower.walks.walking cimport check_width
from tao.native.memory cimport i64

cdef i64 COUNT, EVERY_ID, ROW_ID, ROW_VALUE, ROW_VIA, WORK_OF_LIST, _ROWS_AT_ONE_GO, _MANY_EDGES, _UNKNOWN


@cython.final
cdef class SearchEnd:
    cdef i64 space, id, edges
    cdef IdTable reached
    cdef IdGroups frontier

    cdef i64 cost(self) except -1
    cdef list way_back(self, i64 id_)


@cython.final
cdef class PathSearch:
    cdef readonly list path
    cdef WalkReader _reader
    cdef Scratch _scratch
    cdef SearchEnd _start, _goal, _near, _far
    cdef Step _step
    cdef IdGroups _frontier
    cdef i64 _max_hops, _hop, _taken
    cdef bint _is_two_way

    cdef SearchEnd _new_end(self, i64 space, i64 id_)
    @cython.locals(is_backward=bint)
    cdef bint _choose_end(self) except -1
    @cython.locals(step=Step)
    cdef Step _new_step(self, i64 kind)
    @cython.locals(row=i64)
    cdef int _take_counts(self) except -1
    cdef bint _may_look_up(self) except -1
    @cython.locals(row=i64)
    cdef Step _lookup_step(self)
    @cython.locals(row=i64, stop=i64)
    cdef bint _take_some(self) except -1
