cimport cython

from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.tables.partitions cimport Partition
from tao.cache.tables.table cimport Table
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 ANSWERS, _TRAILER, _LOOK_AHEAD


@cython.final
cdef class Blocks:
    cdef readonly i64 count
    cdef Entries _entries
    cdef Table _table
    cdef Entry _entry

    @cython.locals(at=i64)
    cpdef i64 take(self, Partition partition, bytearray block, i64 enough) except -1
    @cython.locals(at=i64, ahead=i64, payload=bytearray, asker=Partition)
    cpdef int put(self, bytearray block, i64 end, bytearray slots, list partitions, double clock_shift_s) except -1
