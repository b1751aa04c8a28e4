cimport cython

from tao.client.requests.calls cimport call_id, frame_end
from tao.client.requests.attempts cimport Request
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _KEPT_BYTES, _DIRECT_BYTES
cdef double _BRIEF_WAIT_S, _TIMEOUT_SLACK_S, _NO_TIMEOUT


@cython.final
cdef class BlockingConnection:
    cdef object socket, has_input, clock
    cdef i64 _filled
    cdef int descriptor
    cdef bytearray _received
    cdef double _timeout_s
    cdef bint _is_plain, _waits_briefly

    cdef bint would_wait(self, Request request) except -1
    cdef bytes exchange(self, bytes message, double deadline)
    @cython.locals(filled=i64, end=i64, size=i64)
    cdef bytes reply_to(self, bytes message, double deadline)
    @cython.locals(sent=i64)
    cdef int send(self, bytes message, double deadline) except -1
    @cython.locals(now=double)
    cdef i64 _receive(self, i64 at, double deadline) except -1
    @cython.locals(left_s=double)
    cdef int _wait_until(self, double deadline) except -1
