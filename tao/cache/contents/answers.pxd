cimport cython

from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.cache.tables.partitions cimport Partition, Partitions
from tao.cache.tables.table cimport Table
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 ANSWERS, LOOKUP, _HEAD_WORDS, _SEEN_PLACES, _RECORD_OVERHEAD


@cython.final
cdef class Answers:
    cdef Entries _entries
    cdef Table _table
    cdef bytearray _message, _salts, _seen
    cdef i64 _secret

    cpdef Entry select(self, CacheQuery query, Entry entry, Entry view)
    cdef bint open(self, CacheQuery query, i64 version, Entry view) except -1
    @cython.locals(partitions=Partitions, at=i64, mark=i64)
    cdef object keep(self, CacheQuery query, Entry answer, Partition partition)
    cdef int forget_slot(self, i64 slot) except -1
    @cython.locals(place=i64)
    cdef i64 _hash(self, CacheQuery query, i64 version) except? -1
