cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.reads.misses cimport Reads
from follower.reads.splitting cimport start_read
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer


@cython.final
cdef class AtomicReads:
    cdef public i64 holds
    cdef readonly Reads reads
    cdef readonly object coordinator, gate

    cpdef object start(self, ReadArguments read, Writer reply, i64 max_bytes, double deadline)


@cython.final
cdef class AtomicRead:
    cdef AtomicReads _owner
    cdef ReadArguments _read
    cdef Writer _reply
    cdef object _reading, _hold
    cdef i64 _reply_at, _max_bytes
    cdef double _deadline, _hold_s
    cdef bint _is_done

    cpdef object advance(self)
    @cython.locals(read=ReadArguments)
    cdef int _begin_round(self) except -1
