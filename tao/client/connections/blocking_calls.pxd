cimport cython

from tao.client.connections.socket_connection cimport BlockingConnection
from tao.client.connections.socket_pool cimport Pool
from tao.client.requests.attempts cimport Request


@cython.final
cdef class BlockingCall:
    cdef Request request
    cdef bint is_done
    cdef BlockingConnection connection
    cdef object error, state, _new_pool
    cdef dict _pools
    cdef Pool _pool

    cpdef object finish(self)
    cdef int send(self, bint may_wait) except -1
    @cython.locals(pool=Pool, connection=BlockingConnection)
    cdef int receive(self) except -1
    cdef int begin_beside_others(self) except -1
    cdef int receive_if_quick(self) except -1
    cdef int abandon(self) except -1


@cython.locals(call=BlockingCall)
cpdef list finish_together(list calls)
