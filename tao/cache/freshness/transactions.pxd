cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 SLOT_COUNT, _MAX_MERGED, _KNOWN, _UNKNOWN
cdef double MAX_LAG_S, REMEMBERED_S


@cython.final
cdef class RecentTransactions:
    cdef public bint is_complete
    cdef public object complete_until
    cdef readonly i64 events
    cdef readonly dict held_back
    cdef readonly object clock
    cdef bytearray _until_ms
    cdef i64 _any_until_ms
    cdef dict _newer, _older
    cdef double _newer_since, _doubted_at, _complete_until

    cpdef int follow(self, object event) except -1
    cpdef int note_doubt(self) except -1
    cpdef bint is_fresh(self, double now) except -1
    cpdef bint is_unbroken(self) except -1
    cpdef bint has_any(self, i64 now_ms) noexcept
    cpdef bint has_recent(self, i64 slot, i64 now_ms) except -1
    cpdef bint has_unknown(self, i64 slot, i64 now_ms) except -1
    @cython.locals(generation=dict, sequences=dict)
    cpdef int add_needs(self, object slot, set among, dict needs) except -1
    cdef bint _is_complete_until(self, double time) except -1
    @cython.locals(now=double, until_ms=i64, written=dict, sequences=dict)
    cdef int _remember(self, object event) except -1
    @cython.locals(known=list, merged=dict)
    cdef object _add(self, object slot, dict sequences)
