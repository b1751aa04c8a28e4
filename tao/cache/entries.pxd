cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.tables.partitions cimport Partition, Partitions
from tao.cache.tables.table cimport Table
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64

cdef double NEVER
cdef i64 ANSWERS, OBJECTS, SLOT_COUNT, _TRUSTED_FROM, _KEPT_FROM, _SEQUENCE, _WRITTEN


@cython.final
cdef class Entries:
    cdef readonly Table table
    cdef readonly i64 trust_clock
    cdef readonly Partitions partitions
    cdef public i64 hits, restored_before
    cdef object _now
    cdef bytearray _slots

    cpdef bint open_trusted(self, Entry entry, i64 space, i64 id_, i64 min_sequence, bint is_use) except -1
    cpdef int open_body(self, Entry entry) except -1
    cpdef bint open_kept(self, Entry entry, i64 space, i64 id_) except -1
    cpdef bint is_kept(self, Entry entry, i64 id_) except -1
    cpdef bint is_restored(self, Entry entry) except -1
    cpdef Partition partition_of(self, i64 space, Entry entry, Partition asker)
    @cython.locals(each=Partition)
    cpdef list recent_keys(self, i64 limit)
    cpdef bint trusts(self, i64 slot, i64 trusted_at) except -1
    @cython.locals(slot=i64)
    cpdef int distrust(self, i64 first_slot, i64 last_slot, bint drop) except -1
    cpdef i64 sequence(self, i64 slot) except? -1
    cpdef i64 written(self, i64 slot) except? -1
    cpdef int note_written(self, i64 slot, i64 sequence) except -1
    cpdef int note_sequences(self, dict sequences) except -1
    cdef inline bint _has_expired(self, Entry entry) except -1
    cdef inline i64 _word(self, i64 slot, i64 which) except? -1
    cdef int _raise(self, i64 slot, i64 which, i64 value) except -1
