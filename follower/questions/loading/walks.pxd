cimport cython

from follower.access.grants cimport Grant
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser

cdef i64 HIGHEST, LOWEST, WALK_CURSOR, _MAX_ADDITIONS, _MAX_NAME_BYTES, _MAX_DEPTH
cdef i64 MAX_FILTER_LISTS, MAX_HOPS, MAX_NESTED_WALKS, MAX_PATH_HOPS, MAX_WALK_WIDTH
cdef list _NOTHING


@cython.final
cdef class ListFilter:
    cdef i64 space, id
    cdef bint keeps


@cython.final
cdef class HopPlan:
    cdef i64 space, limit, high, low
    cdef readonly list filters, without


@cython.final
cdef class LevelPlan:
    cdef readonly object name
    cdef readonly i64 parent, limit, most_rows
    cdef readonly list hops, counts, edge_types, edge_targets
    cdef bint by_paths, with_object


@cython.final
cdef class WalkPlan:
    cdef readonly list from_ids, levels
    cdef readonly bint explains
    cdef i64 depth, after_time, after_id


@cython.final
cdef class PathPlan:
    cdef readonly i64 space, from_id, to_id, max_hops
    cdef readonly bint explains


@cython.final
cdef class PlanLoader:
    cdef Parser _parser
    cdef Grant _grant
    cdef object _limits
    cdef i64 _max_limit, _max_batch, _filters, _dropped, _lookups, _named_ids

    cdef int begin_call(self) except -1
    cpdef object load(self, Parser parser, i64 query, Grant grant)
    @cython.locals(plan=PathPlan)
    cdef PathPlan _path(self, i64 block)
    @cython.locals(plan=WalkPlan, index=i64)
    cdef WalkPlan _walk(self, i64 block)
    cdef int _cursor(self, i64 cursor, WalkPlan plan) except -1
    @cython.locals(level=LevelPlan, parent=LevelPlan)
    cdef LevelPlan _nested(self, i64 block, list earlier)
    @cython.locals(level=LevelPlan, index=i64)
    cdef LevelPlan _level(self, i64 block, object name, i64 starts, i64 parent_rows)
    @cython.locals(index=i64, additions=i64)
    cdef int _additions(self, i64 block, LevelPlan level) except -1
    cdef int _check_types(self, list types, str field) except -1
    @cython.locals(hop=HopPlan, field_id=i64, index=i64)
    cdef HopPlan _hop(self, i64 block)
    cdef i64 _count(self, i64 block, i64 field_id) except -1
    @cython.locals(index=i64)
    cdef list _numbers(self, i64 block, i64 field_id)
    cdef i64 _allow(self, i64 space) except? -1
