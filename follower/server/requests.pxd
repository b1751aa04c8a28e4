cimport cython

from follower.access.grants cimport Grant
from follower.activity.recent cimport Activity
from follower.api.call_table cimport KnownCall
from follower.server.state cimport ServerState
from follower.questions.arguments cimport ReadArguments
from follower.writes.pending cimport PendingWrites
from tao.wire.codec.records cimport write_within
from tao.native.memory cimport i64
from tao.wire.replies cimport Call
from tao.wire.codec.writer cimport Writer

cdef i64 BOOL, _REPLY, _SMALL_REPLY


@cython.final
cdef class IncomingCall:
    cdef readonly ServerState server
    cdef readonly KnownCall known
    cdef readonly object args
    cdef readonly PendingWrites writes
    cdef readonly object hooked, error, results
    cdef object caller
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
    cpdef object success_within(self, object value, i64 size)
    cpdef object result_of_writes(self)
    cpdef bytearray checked(self, bytearray reply)
    cpdef object show_to_plugins(self, i64 size)
    cdef object _arguments(self)
    cdef bint _is_write(self) except -1
    @cython.locals(took_s=double, missed=list)
    cdef int _record(self, object error) except -1
    cdef int _count(self, Activity activity, double took_s, object caller) except -1
