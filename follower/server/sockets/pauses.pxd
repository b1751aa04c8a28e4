cimport cython


@cython.final
cdef class PauseWatch:
    cdef public object on_pause
    cdef double _awake_at, _pause_s

    @cython.locals(last=double)
    cpdef int look(self, double now) except -1
