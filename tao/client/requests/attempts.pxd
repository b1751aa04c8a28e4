cimport cython

from tao.client.requests.calls cimport CallCodec
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _SLOT_MULTIPLIER, _SLOT_MASK, _SEQUENCE_MASK
cdef int _NOTHING, _REFRESH, _PROBE, _CALL


cpdef i64 slot_for(object id_) except -1


cdef class Request:
    cdef readonly object node, result
    cdef readonly bytes message
    cdef readonly double sent_at, wait_s, pause_s, reply_by
    cdef readonly bint can_resend
    cdef object _state, _slots, _only, _route, _retries
    cdef bint _is_write, _spreads
    cdef int _stage
    cdef double _deadline

    cdef int _start(self, object slots, object only, bint is_write, bint spreads) except -1
    cpdef bytes encode(self, object node, object own, i64 sequence_id)
    cpdef object decode(self, object node, object own, bytes reply)
    cpdef bytes stamp(self, object clock)
    @cython.locals(now=double, timeout_s=double, sequence_id=i64)
    cpdef object prepare(self, object state)
    cpdef int begin(self, object state) except -1
    cpdef bint sends_write(self) noexcept
    cpdef bint accept(self, bytes reply) except -1
    cpdef bint fail(self, object error) except -1
    cdef int _note_loss(self, object error) except -1
    cdef object _get_retries(self)
    cdef int _choose_node(self) except -1
    cdef object _ask_for_map(self, int stage, i64 sequence_id)


cdef class Plain(Request):
    cdef CallCodec _call
    cdef object _argument

    cpdef bytes encode(self, object node, object own, i64 sequence_id)
    cpdef object decode(self, object node, object own, bytes reply)


cdef class RoutedRead(Request):
    cdef object _question, _strong, _ticket, _tickets
    cdef tuple _args
    cdef CallCodec _basic

    cpdef bytes encode(self, object node, object own, i64 sequence_id)
    cpdef object decode(self, object node, object own, bytes reply)
    cpdef bint fail(self, object error) except -1
    cpdef list queries(self)
    cpdef object answer(self, object reply)
    cdef CallCodec _general(self)
    cdef object _freshness(self, object node, object own)


cdef class RoutedFind(RoutedRead):
    cdef readonly object request

    cpdef bytes encode(self, object node, object own, i64 sequence_id)
    cdef CallCodec _general(self)
