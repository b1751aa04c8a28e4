cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _MAX_EVENTS, WRITABLE


@cython.final
cdef class Poller:
    cdef object _set, _loop
    cdef int _epoll
    cdef dict _handlers
    cdef bytearray _ready

    @cython.locals(index=i64, left=i64, count=i64, word=i64, seen=i64)
    cpdef object _serve(self)
    cdef int _dispatch(self, int descriptor, int events) except -1
