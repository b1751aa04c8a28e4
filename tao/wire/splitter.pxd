cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.reader cimport Reader

cdef int HEADER, HEADER_MAGIC, STRUCT, UNFRAMED, _UNKNOWN, _KEPT_BYTES
cdef i64 LOW_32_BITS


@cython.final
cdef class Splitter:
    cdef public i64 max_message
    cdef readonly Reader reader
    cdef readonly bytearray buffer
    cdef readonly int framing
    cdef readonly bint compact
    cdef readonly i64 start, end, frame_id, passed
    cdef i64 _first, _filled, _searched

    cpdef i64 buffered(self) noexcept
    cpdef int feed(self, bytes data) except -1
    cdef int feed_from(self, bytearray source, i64 size) except -1
    cdef int _make_room(self, i64 size) except -1
    cpdef bint find(self) except -1
    cpdef int consume(self) except -1
    cpdef bytearray take(self)
    @cython.locals(size=i64)
    cdef bint _find_end_of_frame(self) except -1
    cdef int _pass_header(self, i64 end) except -1
    cdef bint _find_end_of_struct(self) except -1
    cdef int _note_protocol(self) except -1
    cdef int _check_size(self, i64 size) except -1
