cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 SLOT_COUNT, _MAX_BYTES, _PAIR_BYTES, _WIDE_BYTES


@cython.locals(kind=int, slot=i64, sequence=i64, pair_at=i64)
cpdef int read_ticket(bytearray buffer, i64 at, i64 size, dict sequences) except -1
@cython.locals(slot=i64, group=i64, bits=bytearray)
cpdef object groups_of(object slots)
@cython.locals(at=i64, pairs=bytearray)
cdef bytes _pack_pairs(object sequences)
