cimport cython

from tao.cache.fill cimport Filled
from tao.cache.store cimport Cache
from tao.concurrency.promises cimport Promise
from tao.model.fetches cimport snapshot_size
from tao.model.keys cimport slot_of_key
from tao.native.memory cimport i64

cdef double TICK_S, TURN_S

cdef class OpenFetches


@cython.final
cdef class PeerFetches:
    cdef Cache cache
    cdef object start_fill, not_mine
    cdef readonly i64 max_bytes
    cdef dict open
    cdef bint _is_ticking

    @cython.locals(request=OpenFetches)
    cpdef Promise start(self, object leader, list fetches, double deadline)


@cython.final
cdef class OpenFetches:
    cdef readonly Promise answered
    cdef readonly double deadline
    cdef PeerFetches _owner
    cdef object _leader
    cdef list _fetches, _results
    cdef i64 _started, _left, _room_bytes

    @cython.locals(turn_ends=double)
    cpdef object go_on(self)
    @cython.locals(owner=PeerFetches)
    cdef int _start(self, i64 index) except -1
    @cython.locals(filled=Filled)
    cpdef int _filled(self, i64 index, Promise promise) except -1
    cdef object _set(self, i64 index, object result)
    cdef int _answer(self) except -1
