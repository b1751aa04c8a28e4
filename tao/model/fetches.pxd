cimport cython

from tao.native.memory cimport i64

cpdef bint is_long(object fetch) except -1
cpdef i64 fetch_weight(object fetch) except -1
@cython.locals(size=i64)
cpdef i64 snapshot_size(object snapshot) except -1
