cimport cython

from tao.client.requests.calls cimport call_id, frame_end
from tao.client.requests.attempts cimport Request
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _KEPT_BYTES, _DIRECT_BYTES
cdef double _BRIEF_WAIT_S, _TIMEOUT_SLACK_S, _NO_TIMEOUT


@cython.final
cdef class _Connection:
    cdef object socket
    cdef int descriptor
    cdef bytearray _received
    cdef double _timeout_s
    cdef bint _is_plain, _waits_briefly

    @cython.locals(filled=i64, end=i64, size=i64)
    cdef bytes exchange(self, bytes message, double deadline)
    @cython.locals(sent=i64)
    cdef int _send(self, bytes message, double deadline) except -1
    @cython.locals(now=double)
    cdef i64 _receive(self, i64 at, double deadline) except -1
    @cython.locals(left_s=double)
    cdef int _wait_until(self, double deadline) except -1


@cython.final
cdef class Pool:
    cdef object _credentials, _address, _connect_s, _take_permit, _return_permit
    cdef list _idle
    cdef bint _closed

    @cython.locals(connection=_Connection)
    cdef bytes exchange(self, bytes message, double wait_s, double deadline, bint is_write)
    @cython.locals(connection=_Connection)
    cdef _Connection _take(self, bint is_write, double deadline)
    cdef _Connection _pop_idle(self)
    @cython.locals(connection=_Connection)
    cdef int _close_idle(self) except -1


@cython.locals(pool=Pool)
cpdef object perform(Request request, object state, dict pools, object new_pool)
