cimport cython

from follower.access.rates cimport Bucket
from tao.native cimport memory
from tao.native.memory cimport i64


@cython.final
cdef class Grant:
    cdef readonly object token, namespace
    cdef readonly list buckets
    cdef readonly bint has_rate, limits_types
    cdef public bint is_peer
    cdef frozenset _types
    cdef bytearray _bounds
    cdef Bucket _own, _node

    @cython.locals(bucket=Bucket)
    cpdef int check_rate(self) except -1
    cpdef int charge(self, i64 cost) except -1
    cpdef int check_type(self, i64 space) except -1
    cpdef int check_objects(self) except -1
    cpdef int check_object(self, i64 id_, i64 object_type) except -1
    @cython.locals(low=i64, high=i64, middle=i64)
    cdef bint _namespace_has(self, i64 number) except -1
