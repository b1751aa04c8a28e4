cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _EVERY, _MULTIPLIER


@cython.final
cdef class HotKeys:
    cdef i64 _skip, _random
    cdef double _began, _earlier_began
    cdef object _now
    cdef bytearray _key
    cdef dict _samples, _earlier

    cpdef int count(self, i64 space, i64 id_) except -1
    cpdef int sample(self, i64 space, i64 id_) except -1
    cpdef double reads_per_s(self, i64 space, i64 id_) except -1
    cdef bytes _name(self, i64 space, i64 id_)
    @cython.locals(now=double)
    cdef double _advance(self) except -1
