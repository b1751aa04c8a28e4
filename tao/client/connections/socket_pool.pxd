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


@cython.final
cdef class Pool:
    cdef object _credentials, _address, _take_permit, _return_permit
    cdef list _idle
    cdef bint _closed
    cdef double _connect_s, _pinged_at

    @cython.locals(connection=BlockingConnection, sent=bint, deadline=double, message=bytes)
    cdef BlockingConnection send(self, Request request, bint may_wait)
    cdef bytes receive(self, BlockingConnection connection, Request request)
    cdef int abandon(self, BlockingConnection connection) except -1
    cdef object _lost(self, BlockingConnection connection, object error, bint sent)
    @cython.locals(connection=BlockingConnection)
    cdef BlockingConnection _take_idle(self, bint is_write)
    @cython.locals(connection=BlockingConnection)
    cdef BlockingConnection _open(self, double deadline)
    cdef int _renew_clock(self, BlockingConnection connection, double deadline) except -1
    @cython.locals(ping_at=double)
    cdef bytes _reply_to_write(self, BlockingConnection connection, bytes message, Request write)
    cdef BlockingConnection _pop_idle(self)
    @cython.locals(connection=BlockingConnection)
    cdef int _close_idle(self) except -1
