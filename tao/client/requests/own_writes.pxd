cimport cython

from tao.model.tickets cimport read_ticket


@cython.final
cdef class _Mark:
    cdef readonly object sequence, node, foreign_sequence
    cdef readonly double at, foreign_at


@cython.final
cdef class OwnWrites:
    cdef readonly dict marks
    cdef dict _wide
    cdef set _adopted
    cdef object _lock

    @cython.locals(sequences=dict)
    cpdef int record(self, object reply, object node, object touched) except -1
    cpdef bint concerns(self, object slots) except -1
    @cython.locals(old=_Mark, now=double)
    cdef int _mark(self, dict sequences, object node) except -1
