cimport cython

from follower.access.grants cimport Grant
from follower.api.call_table cimport KnownCall
from follower.server.state cimport ServerState
from follower.questions.arguments cimport ReadArguments
from follower.reads.splitting cimport start_read
from follower.server.pipeline cimport Job
from follower.writes.pending cimport PendingWrites
from tao.concurrency.promises cimport Promise
from tao.wire.codec.records cimport write_within
from tao.native.memory cimport i64
from tao.wire.replies cimport Call
from tao.wire.codec.writer cimport Writer

cdef i64 BOOL, _REPLY, _SMALL_REPLY, _SMALL_REQUEST, _RESULTS_AT_ONE_GO


@cython.final
cdef class IncomingCall:
    cdef readonly ServerState server
    cdef readonly KnownCall known
    cdef readonly object args
    cdef readonly PendingWrites writes
    cdef readonly object hooked, error, results
    cdef bint is_peer
    cdef readonly Call call
    cdef readonly double arrival
    cdef str address
    cdef readonly Grant grant
    cdef ReadArguments read
    cdef i64 max_reply, block

    cpdef double deadline(self, double not_before) except? -1
    cpdef Writer begin_reply(self, Writer writer)
    cpdef bytearray end_reply(self, Writer writer)
    cdef bytearray success(self, object value)
    cdef bytearray success_within(self, object value, i64 size)
    cpdef object result_of_writes(self)
    cpdef bytearray checked(self, bytearray reply)
    cpdef object show_to_plugins(self, i64 size)
    cdef object _arguments(self)
    cdef bint _is_write(self) except -1
    cdef int _record(self, object error) except -1


@cython.final
cdef class RunningJob:
    cdef Job _job
    cdef IncomingCall _first
    cdef Writer _reply
    cdef object _reading, _on_end, _task
    cdef dict _stopped
    cdef list _requests

    cdef object start(self, double not_before)
    @cython.locals(request=IncomingCall)
    cdef bint _is_hooked(self) except -1
    cdef object _run(self, double not_before)
    @cython.locals(request=IncomingCall, writes=PendingWrites)
    cdef list _writes(self, double not_before)
    @cython.locals(request=IncomingCall, size=i64)
    cpdef object _written(self, Promise ended)
    @cython.locals(request=IncomingCall)
    cpdef object _handled(self, object work)
    @cython.locals(first=IncomingCall, reply=bytearray)
    cpdef object _go_on_reading(self, object awaited)
    @cython.locals(promise=Promise)
    cdef int _wait_for(self, object work, object then) except -1
    cdef object _fail(self, object error)
    cdef int _end(self, list replies) except -1


cdef object _handle(IncomingCall request, double deadline)
