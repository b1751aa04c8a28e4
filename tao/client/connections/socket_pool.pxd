cimport cython

from tao.client.connections.socket_connection cimport BlockingConnection
from tao.client.requests.attempts cimport Request


@cython.final
cdef class Pool:
    cdef dict in_use
    cdef object _credentials, _address, _resolver, _room
    cdef list _idle
    cdef bint _closed
    cdef Py_ssize_t _size
    cdef double _connect_s, _pinged_at

    @cython.locals(connection=BlockingConnection, sent=bint, deadline=double, message=bytes)
    cdef BlockingConnection send(self, Request request, bint may_wait)
    cdef bytes receive(self, BlockingConnection connection, Request request)
    cdef int discard(self, BlockingConnection connection) except -1
    cdef bint _take_place(self, Request request) except -1
    cdef int _wait_for_place(self, Request request) except -1
    cdef int _leave(self, Request request, BlockingConnection connection) except -1
    cdef int _wake_next(self) except -1
    @cython.locals(connection=BlockingConnection)
    cdef BlockingConnection _take_idle(self, bint is_write)
    cdef BlockingConnection _open(self, double deadline)
    @cython.locals(connection=BlockingConnection)
    cpdef object _open_at(self, double deadline, object endpoint)
    cdef int _renew_clock(self, BlockingConnection connection, double deadline) except -1
    @cython.locals(ping_at=double)
    cdef bytes _reply_to_write(self, BlockingConnection connection, bytes message, Request write)
    cdef BlockingConnection _pop_idle(self)
    @cython.locals(connection=BlockingConnection)
    cdef int _close_idle(self) except -1
