cimport cython

from tao.native.memory cimport i64

cdef i64 _NO_QUOTA


@cython.final
cdef class Partition:
    cdef readonly object name
    cdef readonly i64 number, quota, bytes, length
    cdef public i64 evictions, hits, misses, calls
    cdef i64 walked, indexed


@cython.final
cdef class Partitions:
    cdef readonly i64 max_bytes
    cdef readonly object asked_bytes
    cdef readonly Partition default
    cdef readonly list all
    cdef readonly bint is_divided
    cdef i64 _shared_limit, _shared_bytes
    cdef list _firsts, _owners
    cdef dict _by_name

    @cython.locals(each=Partition, room=object)
    cpdef int divide(self, object namespaces) except -1
    @cython.locals(each=Partition)
    cdef Partition _unused(self, object name)
    cpdef Partition of_type(self, i64 number)
    cpdef Partition named(self, object name)
    cpdef int count(self, Partition partition, i64 size, i64 entries) except -1
    cpdef i64 limit(self, Partition partition) noexcept
    cpdef i64 used(self, Partition partition) noexcept
    cpdef i64 ceiling(self, Partition partition) noexcept
    @cython.locals(each=Partition, largest=Partition)
    cpdef Partition victim(self, Partition partition)
    @cython.locals(each=Partition)
    cpdef Partition over_limit(self)
