cimport cython

from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.tables.partitions cimport Partition, Partitions
from tao.native.memory cimport i64


@cython.final
cdef class NamespaceTally:
    cdef Entries _entries
    cdef Partitions _partitions
    cdef Partition _first
    cdef i64 _hits_in_first
    cdef list _other_hits

    cdef int reset(self) except -1
    @cython.locals(partition=Partition)
    cdef int add_hit(self) except -1
    @cython.locals(partition=Partition)
    cdef int add_miss(self, i64 space, Entry entry, object asked_in) except -1
    @cython.locals(partition=Partition)
    cdef int commit(self) except -1
