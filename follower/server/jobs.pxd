cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.reads.atomic cimport AtomicReads
from follower.server.pipeline cimport Job
from follower.server.requests cimport IncomingCall
from follower.writes.pending cimport PendingWrites
from tao.concurrency.promises cimport Promise
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 _SMALL_CALL, _SMALL_WALK, _RESULTS_AT_ONE_GO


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


@cython.locals(reads=AtomicReads)
cdef object _start_reading(IncomingCall request, ReadArguments read, Writer reply, double deadline)
cdef bint _has_small_buffers(ReadArguments read, i64 request_size, i64 reply_size) except -1
cdef object _handle(IncomingCall request, double deadline)
