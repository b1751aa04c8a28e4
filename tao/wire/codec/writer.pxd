cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef int BOOL, I8, I32, I64, STRING, FALSE_CODE, TRUE_CODE, LONG_LIST, FRAMED, HEADER, HEADER_MAGIC
cdef i64 LOW_32_BITS
cdef bytearray CODES_BY_KIND


@cython.final
cdef class Writer:
    cdef public bytearray buffer
    cdef public i64 at, limit
    cdef public bint compact

    cpdef bytes to_bytes(self)
    cpdef bytearray take(self)
    cpdef i64 begin_frame(self, int framing, i64 frame_id) except -1
    cpdef int end_frame(self, int framing, i64 start) except -1
    cpdef int message_header(self, bytes name, i64 kind, i64 seqid) except -1
    cdef inline int fixed(self, int width, i64 value) except -1
    cdef inline int length(self, i64 value) except -1
    cdef inline int integer(self, i64 kind, i64 value) except -1
    cdef int flag(self, bint value) except -1
    cdef int double_bits(self, i64 bits) except -1
    cdef inline int binary(self, bytes value) except -1
    cpdef int raw(self, bytes value) except -1
    cpdef int copy(self, bytearray source, i64 start, i64 size) except -1
    cdef int copy_i64s(self, bytearray source, i64 start, i64 count) except -1
    cpdef int field(self, i64 kind, i64 field_id, i64 previous_id) except -1
    cdef int _compact_field(self, i64 code, i64 field_id, i64 previous_id) except -1
    cdef int integer_field(self, i64 kind, i64 field_id, i64 previous_id, i64 value) except -1
    cpdef int flag_field(self, i64 field_id, i64 previous_id, bint value) except -1
    cdef int string_field(self, i64 field_id, i64 previous_id, bytearray source, i64 start, i64 size) except -1
    cdef int string(self, bytearray source, i64 start, i64 size) except -1
    cdef i64 begin_string(self) except -1
    @cython.locals(size=i64, place=i64)
    cdef int end_string(self, i64 start) except -1
    cpdef int end_struct(self) except -1
    cpdef int list_header(self, i64 kind, i64 count) except -1
    cpdef int map_header(self, i64 key_kind, i64 kind, i64 count) except -1
