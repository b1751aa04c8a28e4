cimport cython

from follower.access.grants cimport Grant
from follower.api.call_table cimport KnownCall
from follower.questions.arguments cimport ReadArguments
from follower.server.pipeline cimport Job, PendingCall, Pipeline
from follower.server.requests cimport IncomingCall
from follower.server.state cimport ServerState
from follower.writes.pending cimport PendingWrites
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser
from tao.wire.codec.reader cimport Reader
from tao.wire.codec.records cimport Builder
from tao.wire.replies cimport Call, name_in, read_call
from tao.wire.splitter cimport Splitter

cdef i64 _SMALL_MESSAGE, _LARGE_MESSAGE, _MAX_KEYS, _MIN_WRITE_WEIGHT, _MAX_CALL_WEIGHT, _REMOVAL_WEIGHT, _CALL
cdef bytearray _NO_MESSAGE


@cython.final
cdef class Admission:
    cdef readonly object session, caller
    cdef readonly str address
    cdef Pipeline pipeline
    cdef Grant grant
    cdef bytearray message
    cdef bint is_admitted, is_peer, in_order, _has_passed
    cdef i64 max_message, max_values
    cdef double _waiting_since
    cdef ServerState _server
    cdef object _connection
    cdef PendingCall _taking
    cdef ReadArguments _arguments
    cdef Builder _builder

    cdef int review(self) except -1
    @cython.locals(server=ServerState, arguments=ReadArguments, reader=Reader, known=KnownCall)
    cdef bint take(self, Splitter splitter, double arrival, double waiting_since, i64 counted) except -1
    @cython.locals(request=IncomingCall)
    cdef bint go_on(self) except -1
    cdef int drop(self) except -1
    @cython.locals(job=Job, pending=PendingCall)
    cdef int find_keys(self) except -1
    cdef bint _step(self, IncomingCall request, PendingCall pending) except -1
    cdef int _parse(self, IncomingCall request, KnownCall known) except -1
    @cython.locals(server=ServerState, grant=Grant, is_clients_write=bint)
    cdef object _admit(self, IncomingCall request, KnownCall known)
    @cython.locals(cost=i64, writes=PendingWrites)
    cdef int _check_and_charge(self, Grant grant, KnownCall known, IncomingCall request, PendingCall pending) except -1
    cdef int _check_writes(self, Grant grant, PendingWrites writes, PendingCall pending) except -1
    cdef object _check_types(self, Grant grant, object row, IncomingCall request)
    @cython.locals(writes=PendingWrites)
    cdef int _describe(self, IncomingCall request, PendingCall pending) except -1
