cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _MAX_SAMPLES, _MULTIPLIER, _NO_SPACE, _SAMPLE_BYTES


@cython.final
cdef class Samples:
    cdef readonly i64 step
    cdef i64 _least_step, _random
    cdef bytearray _words
    cdef list _callers
    cdef tuple _earlier

    cdef i64 below(self, i64 bound) except -1
    cpdef i64 draw(self, i64 amount) except -1
    @cython.locals(at=i64)
    cpdef int add(self, i64 weight, object space, object id_, object caller) except -1
    @cython.locals(total=i64, index=i64)
    cpdef int begin_window(self) except -1
    cdef tuple _latest(self)
    @cython.locals(kept=i64, index=i64, weight=i64)
    cdef int _thin(self) except -1
