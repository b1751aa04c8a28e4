cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Plan
from tao.wire.codec.patterns cimport Patterns

cdef bytes SERVICE_PREFIX


@cython.final
cdef class KnownCall:
    cdef readonly str name
    cdef readonly bytes encoded_name
    cdef readonly object row
    cdef readonly int read
    cdef readonly bint is_write, names_writes, is_removal, is_session, is_other, is_free
    cdef readonly Plan arguments, result
    cdef Patterns patterns
    cdef readonly i64 hits
    cdef public KnownCall of_same_size


@cython.final
cdef class CallTable:
    cdef readonly list calls
    cdef list _by_name_size

    @cython.locals(call=KnownCall, skipped=i64)
    cdef KnownCall find(self, bytearray buffer, i64 at, i64 size)
    @cython.locals(call=KnownCall)
    cdef inline KnownCall _find(self, bytearray buffer, i64 at, i64 size)
