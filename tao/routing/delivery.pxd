cimport cython

from tao.concurrency.promises cimport Promise
from tao.model.keys cimport slot_of_id
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation, of_match

cdef int DEFERS_INVERSE, MATCH, REORDER, RESENT, RETIMED, TELLS_TIME, _PROBE, _LEAD, _WRITE, _MATCH
cdef i64 OBJECTS, NO_SEQUENCE, _MATCH_INDEX
cdef list _NONE
cdef double MAX_CALL_LIFE_S, REPLY_MARGIN_S


@cython.final
cdef class Delivery:
    cdef readonly list operations, matches
    cdef readonly double deadline
    cdef readonly Promise ended
    cdef public i64 parts
    cdef public bint is_one_attempt, needs_entries
    cdef bint _keeps_order
    cdef int _stage
    cdef Operation _lead
    cdef list _matched
    cdef double _expiry

    cpdef bint is_probing(self) noexcept
    cpdef list next_stage(self, object layout, object inverses)
    @cython.locals(each=Operation)
    cdef int _set_expiries(self) except -1
    @cython.locals(each=Operation, member=Operation, has_failed=bint)
    cpdef list turned(self, list operations, object inverses)
    @cython.locals(each=Operation)
    cdef list _probes(self, object inverses)
    @cython.locals(each=Operation, shares_list=bint)
    cdef list _up_to_lead(self, object layout)
    @cython.locals(each=Operation, lead=Operation)
    cdef list _undecided(self)
    @cython.locals(each=Operation, match=Operation)
    cdef list _make_matches(self, object inverses)
    cdef int _add_match(self, Operation match, Operation write) except -1
    @cython.locals(write=Operation, match=Operation)
    cdef int _take_matches(self) except -1


cdef bint _names_inverse(Operation write, object inverses) except -1
