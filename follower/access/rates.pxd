cimport cython


@cython.final
cdef class Bucket:
    cdef readonly str owner
    cdef readonly long long rate_per_s
    cdef public double left
    cdef double _filled_at
    cdef object _clock

    @cython.locals(now=double, left=double)
    cpdef bint has_room(self) except -1
