cimport cython

from tao.cache.fill cimport Fill, Filled
from tao.cache.format.entry cimport Entry
from tao.cache.store cimport Cache
from tao.concurrency.batching cimport Batch, Batcher
from tao.concurrency.promises cimport Promise
from tao.model.fetches cimport fetch_weight, is_long
from tao.model.keys cimport slot_of_key
from tao.native.memory cimport i64

cdef double TICK_S, TURN_S

cdef class Fills


cdef class FetchLane(Batcher):
    cdef Fills _fills
    cdef object _router, _shard, _local
    cdef bint is_own

    @cython.locals(fill=Fill, deadline=double, fetches=list)
    cpdef object start(self, Batch batch)
    cpdef object expire(self, object item, bint has_started)
    cpdef int _fetched(self, Batch batch, object leader, Promise promise) except -1


@cython.final
cdef class Fills:
    cdef readonly i64 started, waiting
    cdef Cache _cache
    cdef double _timeout_s
    cdef i64 _max_running
    cdef dict _lanes
    cdef readonly object router
    cdef object _lanes_for, _tasks, _view
    cdef list _by_slot

    @cython.locals(fill=Fill)
    cpdef Promise start(self, object fetch, i64 check_since=*)
    cpdef bint all_end_by(self, double deadline) except -1
    @cython.locals(lane=FetchLane)
    cdef bint send(self, Fill fill) except -1
    @cython.locals(fill=Fill, index=i64, turn_ends=double)
    cpdef int take(self, list fills, list results, i64 start, bint authoritative) except -1
    cdef int fail(self, Fill fill, object error) except -1
    @cython.locals(entry=Entry)
    cdef object _finish(self, Fill fill, object snapshot, bint authoritative)
