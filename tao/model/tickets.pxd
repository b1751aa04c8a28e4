cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 SLOT_COUNT, _MAX_BYTES, _PAIR_BYTES


@cython.locals(slot=i64, sequence=i64, pair_at=i64)
cpdef bint read_ticket(bytearray buffer, i64 at, i64 size, dict sequences) except -1
