cimport cython

from follower.access.grants cimport Grant
from follower.reads.arguments cimport ReadArguments
from follower.reads.reading cimport PendingRead
from follower.server.pipeline cimport Job
from tao.native.memory cimport i64
from tao.wire.replies cimport Call
from tao.wire.codec.writer cimport Writer


@cython.final
cdef class IncomingCall:
    cdef readonly object server, args, writes
    cdef object row
    cdef readonly object hooked, error, results
    cdef bint is_peer
    cdef readonly Call call
    cdef readonly double arrival
    cdef str address
    cdef readonly Grant grant
    cdef ReadArguments read
    cdef i64 max_reply, block

    cpdef double deadline(self, double not_before) except? -1
    cdef bytearray success(self, object value)
    cpdef bytearray written(self, object outcome)
    cpdef bytearray checked(self, bytearray reply)
    cpdef object show_to_plugins(self, i64 size)
    cdef object _arguments(self)
    cdef bint _is_write(self) except -1
    cdef int _record(self, object error) except -1


@cython.final
cdef class RunningJob:
    cdef Job _job
    cdef IncomingCall _first
    cdef PendingRead _reading
    cdef Writer _reply
    cdef object _on_end, _task
    cdef dict _stopped

    cdef object start(self, double not_before)
    @cython.locals(request=IncomingCall)
    cdef bint _is_hooked(self) except -1
    cdef object _run(self, double not_before)
    cdef int _wait_for(self, object work, object then) except -1
    cdef object _fail(self, object error)
    cdef int _end(self, list replies) except -1
    cdef list _requests(self)
