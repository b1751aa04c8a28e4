cimport cython

from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.freshness.transactions cimport RecentTransactions
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 OBJECTS, SLOT_COUNT
cdef double MAX_READ_S


@cython.final
cdef class Witness:
    cdef readonly RecentTransactions recent
    cdef public bytes part_of
    cdef Entries _entries
    cdef bytearray _answers, _packed
    cdef list _others
    cdef double _began
    cdef i64 _events, _count
    cdef bint _was_fresh, _is_exact, _is_held_back

    cpdef int begin(self, bytes part_of) except -1
    @cython.locals(slot=i64, sequence=i64, settled=i64, changed_at=i64)
    cpdef int note(self, i64 space, i64 id_, Entry entry, bint is_hit) except -1
    cpdef int doubt(self) except -1
    cpdef int add_part(self, bytes its_evidence) except -1
    @cython.locals(is_snapshot=bint)
    cpdef bint is_atomic(self) except -1
    @cython.locals(now=double, recent=RecentTransactions, now_ms=i64, needs=dict, among=set, index=i64, slot=i64)
    cpdef bytes evidence(self)
    @cython.locals(sequences=dict, index=i64)
    cdef bint _has_slot_changed(self) except -1
    @cython.locals(slots=set, part_of=bytes, index=i64)
    cdef set _whole_slots(self)
    @cython.locals(packed=bytearray, at=i64, index=i64)
    cdef bytes _pack(self, dict needs)
