cimport cython

from follower.access.grants cimport Grant
from follower.reads.arguments cimport ReadArguments
from follower.server.pipeline cimport PendingCall, Pipeline
from follower.server.requests cimport IncomingCall
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.codec.records cimport Builder
from tao.wire.replies cimport Call, read_call

cdef i64 _LARGE_MESSAGE, _RUNNING_SHARE, _MAX_KEYS, _MIN_WRITE_WEIGHT, _CALL


@cython.final
cdef class Admission:
    cdef readonly object session
    cdef readonly str address
    cdef Pipeline pipeline
    cdef Grant grant
    cdef bint is_admitted
    cdef i64 max_message, max_values, _counted
    cdef object _server, _connection
    cdef PendingCall _taking
    cdef Parser _parser
    cdef Builder _builder

    cdef int review(self) except -1
    @cython.locals(arrival=double)
    cdef bint take(self, bytearray message, bint compact, int framing, i64 frame_id, i64 counted) except -1
    @cython.locals(request=IncomingCall, is_done=bint)
    cdef bint go_on(self) except -1
    cdef int drop(self) except -1
    @cython.locals(weight=i64)
    cdef bint _step(self, IncomingCall request, PendingCall pending) except -1
    @cython.locals(plan=Plan, read=ReadArguments)
    cdef int _parse(self, IncomingCall request) except -1
    cdef object _admit(self, IncomingCall request)
    @cython.locals(cost=i64)
    cdef int _check_and_charge(self, Grant grant, object row, IncomingCall request, PendingCall pending) except -1
