cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.codec.records cimport Builder, write_record
from tao.wire.codec.writer cimport Writer

cdef int FRAMED, I64, LIST, STRUCT, _CALL, _REPLY, _SUCCESS_ID, _ERROR_ID, _KEPT_BYTES
cdef Plan _EXCEPTION_PLAN
cdef list _spare
cdef object _LOWEST_ID, _HIGHEST_ID


@cython.final
cdef class _Workspace:
    cdef Writer writer
    cdef Parser parser
    cdef Builder builder


@cython.locals(workspace=_Workspace)
cdef _Workspace _take_workspace()
cdef int _return_workspace(_Workspace workspace) except -1


cdef class CallCodec:
    cdef readonly str name
    cdef bytes _name
    cdef Plan _args, _result, _success

    cpdef bytes encode(self, i64 sequence_id, tuple args)
    cdef int _write_arguments(self, Writer writer, tuple args) except -1
    @cython.locals(plan=Plan, found=i64)
    cpdef object decode(self, bytes reply)
    cdef object _result_at(self, _Workspace workspace, i64 word)


cdef class ObjectCodec(CallCodec):
    cdef object _make
    cdef Plan _value

    cdef int _write_arguments(self, Writer writer, tuple args) except -1
    @cython.locals(results=i64, found=i64, pairs=i64, index=i64, value=i64, field=Plan, fields=dict)
    cdef object _result_at(self, _Workspace workspace, i64 word)


@cython.locals(size=i64)
cpdef i64 frame_end(bytearray received, i64 start, i64 filled) except -1
@cython.locals(end=Py_ssize_t)
cpdef bytes call_id(bytes frame)
