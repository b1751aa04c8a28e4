cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64


@cython.final
cdef class SlotChecks:
    cdef readonly i64 clock
    cdef dict _seen, _seen_earlier
    cdef bytearray _slots

    cpdef i64 first_seen(self, bytes name) except -1
    cpdef int note(self, i64 slot, i64 began_at, i64 sequence) except -1
    cpdef i64 checked_at(self, i64 slot) except -1
    cpdef i64 sequence(self, i64 slot) except? -1
