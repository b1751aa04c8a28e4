cimport cython

from tao.native.memory cimport i64


@cython.final
cdef class PendingCall:
    cdef readonly object request
    cdef public object keys, batch_kind
    cdef public i64 weight, writes
    cdef readonly i64 size
    cdef public double arrival, deadline
    cdef public bint is_write, has_keys
    cdef readonly bint in_order
    cdef bytearray reply


@cython.final
cdef class Job:
    cdef readonly list calls
    cdef readonly i64 number
    cdef i64 weight, writes, size
    cdef set waits_for
    cdef list dependents


@cython.final
cdef class Pipeline:
    cdef readonly i64 calls, request_bytes, running_bytes, held_bytes
    cdef readonly dict latest
    cdef readonly Job barrier, without_keys
    cdef Job _first_ready
    cdef readonly set running
    cdef dict _readers
    cdef i64 _weight, _running_weight, _numbered, _blocked
    cdef set _since_barrier
    cdef list _ready, _out_of_order, _in_order
    cdef bytearray _last_reply

    cdef bint holds_back(self) except -1
    cdef bint has_ready(self) noexcept
    cdef i64 waiting_bytes(self) noexcept
    cpdef bint has_room(self, bint in_order, i64 max_bytes) except -1
    cpdef int add_reply(self, bytearray reply, bint in_order) except -1
    @cython.locals(earlier=set, job=Job)
    cpdef int add(self, PendingCall call) except -1
    @cython.locals(job=Job)
    cpdef Job next_job(self)
    @cython.locals(call=PendingCall, later=Job, index=i64, reply=bytearray)
    cpdef int finish(self, Job job, list replies) except -1
    @cython.locals(job=Job)
    cpdef int abandon(self) except -1
    @cython.locals(leaving=list, call=PendingCall, count=i64, reply=bytearray)
    cpdef list replies(self)
    @cython.locals(job=Job, first=PendingCall, earlier=set)
    cdef set _jobs_before(self, PendingCall call)
    cpdef object note_keys(self, PendingCall call, Job job)
    cdef int _forget_keys(self, PendingCall call, Job job) except -1
    @cython.locals(job=Job, first=PendingCall)
    cdef Job _batch_for(self, PendingCall call, set earlier)
    @cython.locals(other=Job)
    cdef int _make_ready(self, Job job) except -1
    @cython.locals(each=Job, job=Job)
    cdef Job _new_job(self, PendingCall call, set earlier)
