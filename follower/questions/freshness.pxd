cimport cython

from tao.cache.query cimport CacheQuery
from tao.cache.freshness.slot_checks cimport SlotChecks
from tao.model.keys cimport slot_of_id
from tao.model.tickets cimport read_ticket
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 GROUPS_BYTES, NAME_BYTES, SLOTS_PER_GROUP, STRONG, WIDE, _MAX_WIDE


@cython.final
cdef class RequiredFreshness:
    cdef readonly bint strong
    cdef SlotChecks _checks
    cdef bytearray _wide
    cdef dict _sequences
    cdef i64 _wide_count

    cdef int reset(self) except -1
    cdef int add_ticket(self, bytearray buffer, i64 at, i64 size) except -1
    cpdef bint needs_database(self, CacheQuery query) except -1
    @cython.locals(sequence=i64)
    cpdef i64 min_sequence(self, CacheQuery query) except -1
    @cython.locals(word=i64, bits=i64, place=i64, start=i64)
    cdef int _add_wide(self, bytearray buffer, i64 at) except -1
    @cython.locals(group=i64, latest=i64, number=i64, start=i64)
    cdef i64 check_since(self, CacheQuery query) except -1
