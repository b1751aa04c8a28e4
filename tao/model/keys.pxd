from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 SIGNED_MULTIPLIER, SLOT_COUNT

cpdef bint is_object_key(bytes key) except -1
cpdef bytes join_key(i64 space, i64 id_)
cpdef i64 space_of(bytes key) except? -1
cpdef i64 id_of(bytes key) except? -1
cpdef i64 slot_of_key(bytes key) except -1
cpdef i64 slot_of_id(i64 id_) noexcept
