cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.codec.reader cimport Reader
from tao.wire.codec.records cimport Builder, write_within
from tao.wire.codec.writer cimport Writer
from tao.wire.splitter cimport Splitter

cdef i64 _MAX_NESTING, _SMALL_BYTES, _CALL, _REPLY, _EXCEPTION, UNLIMITED
cdef int FRAMED


@cython.final
cdef class SentCall:
    cdef readonly object method
    cdef object on_reply
    cdef bytes name
    cdef readonly i64 seqid
    cdef readonly double deadline
    cdef readonly Plan result
    cdef bint is_sent, is_encoded


@cython.final
cdef class Channel:
    cdef readonly str address
    cdef readonly bint closed, is_writable
    cdef i64 _max_message, _max_calls, _seqid, _outbox_bytes
    cdef double _timer_at
    cdef Splitter _splitter
    cdef Parser _parser
    cdef dict _waiting, _outbox
    cdef object _loop, _timer, _tasks, _transport, _method
    cdef bytes _name
    cdef Plan _result
    cdef Writer _gathered

    @cython.locals(call=SentCall, writer=Writer)
    cpdef i64 send(self, object method, object args, double deadline, object on_reply) except -1
    @cython.locals(call=SentCall, writer=Writer, may_gather=bint, start=i64)
    cpdef object send_encoded(self, object method, Writer args, double deadline, object on_reply)
    cpdef int _send_gathered(self) except -1
    cdef SentCall _new_call(self, object method, double deadline, object on_reply)
    cdef bint _admit(self, SentCall call) except -1
    cdef int _transmit(self, SentCall call, Writer writer) except -1
    @cython.locals(call=SentCall)
    cpdef int _flush(self) except -1
    @cython.locals(call=SentCall, parser=Parser, reader=Reader, plan=Plan, block=i64)
    cdef object _receive(self, bytearray message)
    cdef int _answer(self, SentCall call, object result) except -1
    cdef int _fail(self, SentCall call, str reason, bint timed_out) except -1
    cdef int _forget(self, i64 seqid) except -1
    cdef int _set_timer(self, double at) except -1
