cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.reader cimport Reader
from tao.wire.codec.records cimport write_record
from tao.wire.codec.writer cimport Writer

cdef i64 _REPLY


@cython.final
cdef class Call:
    cdef readonly str name
    cdef readonly i64 seqid, frame_id
    cdef readonly bint compact
    cdef readonly int framing

    cpdef Writer begin_reply(self)
    cpdef bytearray end_reply(self, Writer writer)
    cpdef bytearray success(self, object value)
    cdef Writer _begin(self, i64 kind)
    cdef bytearray _reply(self, object result, i64 kind)


cpdef Call read_call(Reader reader, int framing, i64 frame_id)
@cython.locals(name=bytes)
cpdef str name_in(Reader reader)
