cimport cython

from tao.concurrency.promises cimport Promise
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation

cdef i64 NO_SEQUENCE


@cython.final
cdef class Submission:
    cdef readonly Promise decided
    cdef readonly list heads
    cdef readonly i64 weight
    cdef public i64 admitted
    cdef readonly dict held
    cdef list _operations
    cdef i64 _left, first_open

    @cython.locals(each=Operation, head=Operation, index=i64, run_ends=i64)
    cdef int _take(self, list operations) except -1
    @cython.locals(head=Operation, weight=i64, index=i64)
    cpdef i64 open_weight(self) except -1
    @cython.locals(each=Operation)
    cpdef object refusal_of(self, Operation head)


@cython.locals(submission=Submission, each=Operation)
cpdef object answer(Operation operation, object outcome)
@cython.locals(head=Operation, each=Operation)
cpdef int answer_all(object heads, object outcome) except -1
