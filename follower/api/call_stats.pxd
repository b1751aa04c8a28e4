cimport cython

from follower.activity.recent cimport Activity
from tao.native.memory cimport i64


@cython.final
cdef class Latency:
    cdef readonly list counts
    cdef readonly double sum_s

    cpdef int add(self, double took_s, i64 weight) except -1


@cython.final
cdef class CallStats:
    cdef readonly object calls, errors, latency
    cdef readonly Activity activity
    cdef readonly i64 slow
    cdef double _slow_s
    cdef object _lines

    @cython.locals(latency=Latency)
    cpdef bint record(self, str method, double took_s, object error) except -1
