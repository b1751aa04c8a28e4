cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.reader cimport Reader

cdef int BOOL, DOUBLE, LIST, MAP, SET, STRING, STRUCT, _MAX_BIT, _MAX_DEPTH, _KEPT_BYTES


@cython.final
cdef class Plan:
    cdef readonly object shape, python, default, default_factory
    cdef readonly str name, attribute
    cdef readonly i64 kind, id, bit, member_mask, required_mask
    cdef readonly bint is_text, is_number, starts_with_number, is_choice, by_keyword
    cdef readonly Plan key, element
    cdef readonly dict members
    cdef readonly bytearray number_kinds
    cdef readonly list fields, by_id


@cython.final
cdef class Parser:
    cdef readonly Reader reader
    cdef bytearray words, _path
    cdef i64 used

    cpdef i64 parse(self, Plan plan) except -1
    cdef i64 parse_without_paths(self, Plan plan) except -1
    cpdef int release(self) except -1
    cdef bint has(self, i64 block, i64 field_id) except -1
    cdef i64 get(self, i64 block, i64 field_id) except? -1
    cdef i64 get_or(self, i64 block, i64 field_id, i64 default) except? -1
    cdef i64 count(self, i64 container) except -1
    cdef i64 element(self, i64 container, i64 index) except? -1
    cdef i64 string_at(self, i64 string) noexcept
    cdef i64 string_size(self, i64 string) noexcept
    cdef bytes to_bytes(self, i64 string)
    cdef str to_text(self, i64 string)
    cdef inline i64 _allocate(self, i64 words) except -1
    cdef i64 _value(self, Plan plan, i64 depth) except? -1
    cdef i64 _string(self, Plan plan) except -1
    @cython.locals(field=Plan, present=i64, found=i64, field_id=i64, value=i64)
    cdef i64 _struct(self, Plan plan, i64 depth) except -1
    @cython.locals(place=i64, value=i64, is_map=bint, part=Plan)
    cdef i64 _container(self, Plan plan, i64 depth) except -1
    @cython.locals(field=Plan)
    cdef object _located(self, object mismatch, Plan plan, i64 depth)
