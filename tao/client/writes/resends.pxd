cimport cython

from tao.client.requests.attempts cimport Request
from tao.client.requests.calls cimport CallCodec
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _EXPIRY_FROM_END


cpdef bytes checked_request_id(object request_id)


cdef class WriteInProgress(Request):
    cdef public object reservation
    cdef CallCodec _call
    cdef object _request, _call_id, _clock, _doubt
    cdef double _expires_at
    cdef i64 _sequence_id, _silences

    cpdef bytes encode(self, object node, object own, i64 sequence_id)
    @cython.locals(message=bytearray)
    cpdef bytes stamp(self, object clock)
    cpdef bint fail(self, object error) except -1
    cdef int _choose_id(self) except -1
    @cython.locals(patience_s=double)
    cdef int _set_times(self, double now) except -1
    cdef int _check_old_node(self) except -1
    cdef int _note_doubt(self, object error) except -1
    cdef bint _give_up(self, object error) except -1
