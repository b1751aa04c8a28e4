cimport cython

from tao.native.memory cimport i64

cdef double TICK_S, _TIMER_PRECISION_S
cdef i64 _MAX_LINGERING_ITEMS, _MAX_MISSES


cdef class Item:
    cdef public i64 weight
    cdef public double deadline


@cython.final
cdef class Batch:
    cdef readonly list items
    cdef readonly i64 weight, number
    cdef double began


cdef class Batcher:
    cdef readonly i64 queued
    cdef public double margin_s
    cdef i64 _max_running, _max_weight, _min_weight, _running_weight, _numbered, _watchers
    cdef double _gather_s, _waiting_since, _timer_at, _next_tick_at
    cdef i64 _expected, _misses, _waits_to_skip
    cdef double _linger_s, _linger_until
    cdef bint _is_starting, _is_blocked, _has_lingered
    cdef dict _running
    cdef object _queue, _loop, _timer, _ended

    cpdef object start(self, Batch batch)
    cpdef object expire(self, object item, bint has_started)
    cpdef object caller_of(self, object item)
    @cython.locals(item=Item, weight=i64, items=list)
    cdef list take(self)
    cpdef int add(self, Item item) except -1
    cpdef object end(self, Batch batch)
    cpdef int abandon(self, Batch batch) except -1
    @cython.locals(now=double)
    cdef object _expect_callers(self, Batch ended)
    cdef int _judge_wait(self) except -1
    cdef bint _is_lingering(self) except -1
    cdef bint _is_due(self) except -1
    cdef object _schedule(self)
    @cython.locals(item=Item, batch=Batch, items=list)
    cpdef int _start_batch(self) except -1
    @cython.locals(at=double)
    cdef int _wake_within(self, double delay_s) except -1
    @cython.locals(item=Item)
    cdef int _expire_first_in_line(self) except -1
    @cython.locals(item=Item, batch=Batch)
    cdef int _expire_all(self, double now) except -1


cdef class TaskBatcher(Batcher):
    cdef object _handle, _expire, _tasks

    cpdef object start(self, Batch batch)
    cpdef object expire(self, object item, bint has_started)
