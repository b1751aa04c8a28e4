cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef int BOOL, DOUBLE, I8, I16, I32, I64, LIST, MAP, SET, STRING, STRUCT, UUID
cdef int LONG_LIST, TRUE_CODE, _MAX_NAME, _NO_FLAG, _IN_STRUCT
cdef i64 _TWO_TO_32
cdef bytearray KINDS_BY_CODE


@cython.final
cdef class Reader:
    cdef public i64 max_nesting, max_values
    cdef readonly bytearray buffer
    cdef readonly i64 at, end, needed, resume_at, values_left
    cdef readonly bint compact
    cdef readonly i64 message_kind, seqid, name_at, name_size
    cdef i64 field_id, key_kind, element_kind
    cdef i64 _field_flag, _due_kind, _outer_depth, _level_count
    cdef bytearray _levels

    cpdef int open(self, bytearray buffer, i64 at, i64 end, bint compact) except -1
    cdef inline int reopen(self, bytearray buffer, i64 at, i64 end) except -1
    cpdef int message_header(self) except -1
    cdef int _name(self, i64 size) except -1
    cdef inline i64 take(self, i64 size) except -1
    cdef inline i64 fixed(self, int width) except? -1
    cdef inline int _varint_size(self) except -1
    @cython.locals(last=i64, stop=i64)
    cdef inline int _varint_size_at(self, i64 start) except -1
    @cython.locals(value=i64)
    cdef i64 _unsigned(self) except -1
    cdef i64 length(self) except -1
    cdef i64 integer(self, i64 kind) except? -1
    cdef bint flag(self) except -1
    cdef i64 double_bits(self) except? -1
    cdef inline i64 field(self, i64 previous_id) except -1
    @cython.locals(at=i64, present=i64, last_id=i64, bit=i64, kind=i64, field_id=i64, size=int, value=i64)
    cdef i64 number_fields(self, bytearray kinds, bytearray words, i64 block) except -1
    @cython.locals(count=i64, codes=i64)
    cdef i64 container(self, bint is_map) except -1
    cdef inline int spend(self, i64 values) except -1
    cdef int begin_skip(self, i64 kind, i64 depth) except -1
    cdef int skip(self) except -1
    cdef inline i64 _skip_numbers(self) except -1
    @cython.locals(count=i64)
    cdef int _skip_or_enter(self, i64 kind) except -1
    cdef int _enter(self, i64 elements) except -1
    cdef int _width(self, i64 kind) noexcept
