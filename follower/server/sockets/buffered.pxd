cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef int READABLE, WRITABLE
cdef i64 _TLS_RECORD_BYTES, _MAX_SEND


@cython.final
cdef class Socket:
    cdef readonly i64 unsent
    cdef readonly bint is_reading, is_closed
    cdef object _socket, _tls, _poller, _on_events, _queue
    cdef int _descriptor, _events
    cdef i64 _sent

    cdef int set_reading(self, bint is_reading) except -1
    @cython.locals(size=i64)
    cdef i64 receive(self, bytearray buffer) except -2
    @cython.locals(sent=i64)
    cdef int send(self, bytearray buffer, i64 size) except -1
    cdef int send_whole(self, bytearray buffer) except -1
    @cython.locals(first=bytearray, budget=i64)
    cdef int flush(self) except -1
    cdef int _enqueue(self, bytearray buffer) except -1
    @cython.locals(sent=i64)
    cdef i64 _send_some(self, bytearray buffer, i64 at, i64 size) except -1
    @cython.locals(events=int)
    cdef int _watch(self) except -1
