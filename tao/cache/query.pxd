cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.format.rows cimport Rows
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 HEAD, LOOKUP, PAGE, NEWEST_FIRST, BY_RANK, LOWEST, HIGHEST, OBJECTS, _MEDIUM, _HEAVY, _FEW_IDS
cdef i64 _MULTIPLIER
cdef i64 ABSENT, DATA_NOT_LOADED, HIDDEN
cdef int FLAGS, RANK, SEQ, TIME


@cython.final
cdef class CacheQuery:
    cdef public i64 kind, space, id, high, low, oldest, order, limit, offset, id_count, floor, seen
    cdef public i64 after_rank, after_time, after_seq, after_id
    cdef public bint hidden, with_data, has_after
    cdef readonly i64 start, length
    cdef readonly bint is_run, cut
    cdef bytearray _ids, _places, picked
    cdef i64 _mask, _shift, _bucket

    cpdef int reset(self, i64 kind, i64 space, i64 id_) except -1
    cdef int add_id(self, i64 to_id) except -1
    @cython.locals(index=i64, bucket=i64, to_id=i64)
    cdef int end_ids(self) except -1
    @cython.locals(index=i64)
    cpdef list to_ids(self)
    cpdef int load_lookup(self, list to_ids) except -1
    cpdef bytes signature(self)
    cdef inline i64 to_id(self, i64 place) except? -1
    cpdef bytes key(self)
    cpdef i64 weight(self) noexcept
    cpdef bint select(self, Entry entry) except -1
    cdef inline i64 row(self, i64 position) except -1
    @cython.locals(position=i64)
    cpdef list selected(self)
    cdef inline int _take_run(self, i64 start, i64 stop) except -1
    cdef inline int _begin_picking(self, i64 most) except -1
    cdef inline int _pick(self, i64 index) except -1
    @cython.locals(position=i64)
    cdef bint _has_data(self, Rows rows) except -1
    @cython.locals(found=i64, index=i64, at=i64, count=i64, may_be_hidden=bint)
    cdef bint _select_ids(self, Entry entry) except -1
    @cython.locals(place=i64, bucket=i64)
    cdef i64 place_of(self, i64 to_id) except -2
    @cython.locals(shown=bint)
    cdef inline int _consider(self, Rows rows, i64 index) except -1
    @cython.locals(span=i64, start=i64, middle=i64, stop=i64, left=i64, right=i64, place=i64)
    cdef int _sort_picked(self, Entry entry) except -1
    @cython.locals(start=i64, stop=i64, passed=i64, count=i64, position=i64, closed=bint, newest_first=bint)
    cdef bint _select_page(self, Entry entry) except -1
    @cython.locals(start=i64, stop=i64, position=i64)
    cdef bint _select_by_rank(self, Entry entry) except -1
    cpdef object wider(self, Entry entry, object bounds)
    cdef i64 _lookup_prefix(self, Entry entry, object bounds) except -1
    @cython.locals(known=i64, wanted=i64)
    cdef i64 _page_prefix(self, Entry entry, object bounds) except -1


cdef bint _reaches(Entry entry, i64 time) except -1
cdef bint _precedes(Entry entry, i64 one, i64 other) except -1
@cython.locals(start=i64, stop=i64, middle=i64)
cdef i64 _count_by_rank(Entry entry, i64 rank, i64 time, i64 seq, i64 to_id) except -1
