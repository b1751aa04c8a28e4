cimport cython

from follower.questions.combination cimport Combination
from follower.questions.results cimport count_that_fit, write_edges, write_ids, write_object, write_selection
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef int AS_FLAG, AS_EDGE_ID, AS_ID_LIST, AS_ID_SET, AS_COUNT, AS_ASSOC_COUNT, AS_EDGES, AS_RESULT
cdef int AS_COMBINATION, AS_SELECTION, AS_WALK, AS_DATA, I32, I64, LIST, SET, STRING, ID, RANK, SEQ, TIME
cdef i64 BY_RANK, HEAD, PAGE, OBJECTS, _MAX_I32, _COMBINATION_WEIGHT, _WALK_WEIGHT


@cython.final
cdef class Question:
    cdef readonly CacheQuery query
    cdef readonly int form
    cdef bint wants_hot, wants_versions
    cdef Combination _combination
    cdef HotKeys _hot
    cdef double _hot_reads_per_s
    cdef i64 _max_page_bytes, _rows_written

    cdef Combination begin_combination(self)
    cpdef bint is_combination(self) noexcept
    cdef bint is_basic_lookup(self) noexcept
    cdef list keys(self)
    cpdef i64 weight(self) except -1
    cpdef object wider(self, Entry entry, object bounds)
    @cython.locals(start=i64)
    cpdef bint answer(self, Entry entry, Writer writer) except -1
    cdef bint combine(self, bytearray selection, i64 at, Writer writer) except -1
    @cython.locals(field_id=i64)
    cdef int _write_result(self, Entry entry, Writer writer) except -1
    @cython.locals(field_id=i64, count=i64, last=i64)
    cdef i64 _write_rows(self, Entry entry, Writer writer) except -1
    @cython.locals(position=i64)
    cdef int _write_versions(self, Entry entry, Writer writer, i64 previous_id) except -1
