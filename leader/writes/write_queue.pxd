cimport cython

from leader.fencing.held_slots cimport HeldSlots
from leader.writes.submissions cimport Submission, answer, answer_all
from tao.concurrency.batching cimport Batch, Batcher
from tao.concurrency.promises cimport Promise
from tao.native cimport memory
from tao.model.keys cimport slot_of_id
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation

cdef int DEFERS_INVERSE, FIRST_STEP, IN_TRANSACTION, MATCH
cdef i64 BATCH_WEIGHT, OBJECTS


cdef class WriteQueue(Batcher):
    cdef HeldSlots _held_slots
    cdef readonly object locks
    cdef object _name, _committer, _large, _tasks
    cdef i64 _max_queued, _max_slow, _unadmitted, _alone
    cdef double _max_margin_s
    cdef bint _is_admitting
    cdef bytearray _busy
    cdef dict _locked_until

    cpdef i64 waiting(self) noexcept
    @cython.locals(submission=Submission, each=Operation)
    cpdef Promise submit(self, list operations)
    cdef int _admit(self, Operation head) except -1
    cpdef int _enqueue(self, Operation head) except -1
    @cython.locals(head=Operation, each=Operation, weight=i64, taken=list, passed=list, barred=set)
    cdef list take(self)
    @cython.locals(head=Operation, each=Operation, slots=list)
    cpdef object start(self, Batch batch)
    cpdef object expire(self, object item, bint has_started)
    cpdef object caller_of(self, object item)
    cdef int _mark(self, list slots, bint is_busy) except -1
    @cython.locals(head=Operation, now=double)
    cdef int _finish(self, Batch batch, double began) except -1
    @cython.locals(head=Operation, submission=Submission, room=i64, now=double)
    cpdef int _admit_large(self) except -1
    cdef object _find_partner(self, Operation write)
    @cython.locals(first=Operation)
    cdef bint _may_join(self, Operation head, list taken) except -1
    cdef bint _is_free(self, Operation head, set barred) except -1
    @cython.locals(other=i64)
    cdef bint _has_free_slots(self, Operation write, set barred) except -1
