cimport cython

from follower.questions.loading.walks cimport HopPlan, LevelPlan, ListFilter, WalkPlan
from follower.walks.rounds.reader cimport WalkReader
from follower.walks.rounds.steps cimport Scratch, Step
from follower.walks.rounds.tables cimport IdGroups, IdTable
from tao.native.memory cimport i64

cdef i64 COUNT, EDGE, EVERY_ID, MOST_PATHS, NEWEST, OBJECT, ROW_GROUP, ROW_ID, WORK_OF_LIST
cdef i64 HIGHEST, LOWEST, OBJECTS, MAX_WALK_WIDTH, _LONG_FILTER, _IDS_PER_LOOKUP, _REJECTED


@cython.final
cdef class Walker:
    cdef list rows, additions, _filters, _long_filters
    cdef WalkReader _reader
    cdef Scratch _scratch
    cdef WalkPlan _plan
    cdef LevelPlan _level
    cdef HopPlan _hop
    cdef Step _step
    cdef IdGroups _ids
    cdef IdTable _keep, _drop
    cdef i64 _filters_used, _hop_number, _group_count, _wanted
    cdef bint _unread, _is_each, _is_last

    @cython.locals(level=LevelPlan, hop=HopPlan, each=ListFilter)
    cdef int _begin(self, WalkPlan plan) except -1
    cdef list _with_unread_filters(self, list steps)
    cdef object _begin_level(self, LevelPlan level)
    cdef int _begin_hop(self, HopPlan hop) except -1
    @cython.locals(table=IdTable, row=i64)
    cdef object _add_filter(self, ListFilter named, Step step)
    @cython.locals(kind=i64, finds_nothing=bint)
    cdef Step _hop_step(self)
    @cython.locals(row=i64)
    cdef Step _lookup_step(self, ListFilter long_filter, i64 start)
    @cython.locals(row=i64)
    cdef int _reject(self, ListFilter long_filter, Step lookup, i64 start) except -1
    @cython.locals(kept=IdGroups, limit=i64, group=i64, row=i64, is_cut=bint)
    cdef bint _end_hop(self) except -1
    @cython.locals(rows=IdGroups, row=i64, index=i64)
    cdef int _end_level(self) except -1


cpdef int check_width(Step step, i64 count, str verb, str rest) except -1
