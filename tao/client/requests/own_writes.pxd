cimport cython

from tao.model.tickets cimport read_ticket


@cython.final
cdef class _Mark:
    cdef readonly object sequence, node, foreign_sequence
    cdef readonly double at, foreign_at


@cython.final
cdef class OwnWrites:
    cdef readonly dict marks
    cdef readonly object anything_at
    cdef object _lock

    @cython.locals(sequences=dict)
    cpdef int record(self, bytes ticket, object node, object touched, double sent_at) except -1
    @cython.locals(old=_Mark, now=double)
    cdef int _mark(self, dict sequences, object node, double sent_at) except -1
