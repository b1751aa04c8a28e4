cimport cython

from follower.questions.arguments cimport ReadArguments
from tao.cache.store cimport Cache
from tao.native.memory cimport i64


@cython.final
cdef class Reads:
    cdef public i64 misses, unconfirmed
    cdef readonly Cache cache
    cdef readonly object fills, is_current
    cdef object _types, _stale
    cdef dict _checks
    cdef double _check_wait_s, _check_failed_at

    cpdef object wait(self, list misses, ReadArguments read, double deadline)
