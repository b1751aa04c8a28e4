cimport cython

from tao.cache.store cimport Cache
from tao.concurrency.batching cimport Batch, Batcher, Item
from tao.concurrency.promises cimport Promise
from tao.model.keys cimport slot_of_id
from tao.native.memory cimport i64
from tao.routing.delivery cimport Delivery
from tao.routing.operations cimport Operation

cdef int LOCKED, MATCH, NOT_PRIMARY, RECOUNT, REFUSED, REORDER, RESENT, UNLOGGED
cdef int BLOCKED, FINISH, IN_LINE, MAY_WAIT, NEEDS_ENTRIES, RELEASE, _ENDS, _RESERVING
cdef int _WRITES, _MATCHES, _ALONE, _LOCAL, _UNKNOWN, _INVALID, _UNAVAILABLE
cdef i64 OBJECTS, NO_SEQUENCE, _BATCH_WEIGHT

cdef class Forwarder


@cython.final
cdef class Part(Item):
    cdef readonly Delivery delivery
    cdef readonly i64 attempt
    cdef readonly list operations
    cdef readonly bint goes_alone, is_over


cdef class Lane(Batcher):
    cdef Forwarder _forwarder
    cdef str _shard

    @cython.locals(part=Part, each=Operation, operations=list)
    cpdef object start(self, Batch batch)
    cpdef object expire(self, object item, bint has_started)
    cpdef object caller_of(self, object item)
    cpdef int _answered(self, Batch batch, object leader, Promise promise) except -1
    cdef int _take_answer(self, Batch batch, object leader, Promise promise) except -1
    @cython.locals(part=Part, at=i64)
    cdef int _finish(self, Batch batch, list outcomes, bint is_seen) except -1


@cython.final
cdef class Destination:
    cdef str shard
    cdef bint is_own
    cdef list lanes
    cdef Part part


@cython.final
cdef class Forwarder:
    cdef readonly object router, subscription, tasks, transactions
    cdef readonly i64 resent
    cdef Cache _cache
    cdef dict _destinations
    cdef list _by_slot
    cdef object _watcher, _view, _layout, _inverses

    @cython.locals(delivery=Delivery)
    cpdef Delivery start(self, list operations, double deadline, bint keeps_order)
    @cython.locals(delivery=Delivery, part=Part, each=Operation)
    cpdef Promise send_once(self, list run, double deadline, bint goes_alone)
    @cython.locals(each=Operation, again=list, goes_alone=bint, must_pause=bint)
    cdef object settle(self, Part part, list outcomes, i64 at)
    @cython.locals(each=Operation, cache=Cache)
    cdef object note_in_cache(self, list operations, list outcomes, i64 at, bint is_seen)
    cdef object _note_inverse(self, Cache cache, Operation write, i64 sequence, bint is_seen)
    cdef bint _must_send_again(self, Operation operation, int code, Delivery delivery) except -1
    cdef int _follow_map(self) except -1
    cdef int _end_part(self, Delivery delivery) except -1
    cdef object _go_on(self, Delivery delivery)
    @cython.locals(each=Operation, part=Part, destination=Destination, destinations=list)
    cdef int _send(self, Delivery delivery, list operations, i64 attempt, bint goes_alone) except -1
    @cython.locals(first=Operation, each=Operation, kind=int, lane=Lane)
    cdef Lane _lane_for(self, Destination destination, Part part)


cdef int _give_up(Operation operation) except -1
