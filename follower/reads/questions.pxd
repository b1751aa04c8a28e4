cimport cython

from follower.reads.results cimport count_that_fit, write_edges, write_ids, write_object
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef int AS_FLAG, AS_EDGE_ID, AS_ID_LIST, AS_ID_SET, AS_COUNT, AS_ASSOC_COUNT, AS_EDGES, AS_RESULT
cdef int _FIRST_COUNT, _SECOND_COUNT, _WALK, _MATCH, I32, I64, LIST, SET, STRING, STRUCT, ID, RANK, SEQ, TIME
cdef i64 BY_RANK, HEAD, LOOKUP, PAGE, OBJECTS, INTERSECTION_CURSOR, _MAX_I32, _INTERSECTION_WEIGHT


@cython.final
cdef class Question:
    cdef readonly CacheQuery query
    cdef readonly int form
    cdef bint wants_hot
    cdef i64 other_space, other_id
    cdef HotKeys _hot
    cdef double _hot_reads_per_s
    cdef bytearray _walked
    cdef i64 _max_page_bytes, _limit, _side, _first_count, _walked_count, _time, _seq, _to_id

    cdef int intersect_with(self, i64 space, i64 id_, i64 limit) except -1
    cdef int resume_intersection(self, i64 side, i64 time, i64 seq, i64 to_id) except -1
    cpdef bint is_intersection(self) noexcept
    cpdef i64 weight(self) except -1
    cpdef object wider(self, Entry entry, object bounds)
    cpdef bint answer(self, Entry entry, Writer writer) except -1
    @cython.locals(field_id=i64)
    cdef int _write_result(self, Entry entry, Writer writer) except -1
    @cython.locals(field_id=i64, count=i64)
    cdef i64 _write_rows(self, Entry entry, Writer writer) except -1
    cdef int _note_place(self, Entry entry, i64 index) except -1
    cdef int _write_cursor(self, Writer writer, i64 previous_id, i64 kind, bint has_first, i64 first) except -1
    @cython.locals(position=i64)
    cdef bint _advance_intersection(self, Entry entry, Writer writer) except -1
    cdef int _change_sides(self, i64 kind) except -1
    cdef int _begin_walk(self) except -1
    @cython.locals(position=i64, shared=i64)
    cdef int _write_intersection(self, Entry entry, Writer writer) except -1
