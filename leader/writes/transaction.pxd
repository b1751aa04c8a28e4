cimport cython

from leader.plans.batch_plan cimport BatchPlan, needs_table
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.commit_statements cimport CommitStatements
from tao.storage.writes.stored cimport SlotRow, Stored

cdef int CHANGE_TYPE, INCREMENT_OBJECT, MATCH, PATCH_OBJECT, POP, CHECK_LIST, DECIDE, FINISH, MIRRORED, PENDING, REMOVE
cdef i64 NO_SEQUENCE, OBJECTS, _RECORD_BYTES, _ENTRY_BYTES, _LOGGING


@cython.final
cdef class SqlTransaction:
    cdef readonly list operations, records
    cdef readonly dict owners, refusing_fences
    cdef readonly i64 weight
    cdef readonly BatchPlan plan
    cdef readonly object clock, term
    cdef readonly bint found_break, is_too_large
    cdef list _heads
    cdef dict _sequences
    cdef object _rules, _numbers, _offers, _feed
    cdef readonly double deadline
    cdef double _offset_s

    @cython.locals(each=Operation)
    cpdef bint reads_removals(self) except -1
    @cython.locals(plan=BatchPlan, fence=SlotRow)
    cpdef object plan_on_guess(self, Stored stored, double offset_s)
    cpdef int end(self, bint is_committed) except -1
    @cython.locals(plan=BatchPlan)
    cdef BatchPlan _plan_on(self, Stored stored, dict passed_over)
    @cython.locals(each=Operation, keys=dict)
    cdef list _keys(self, list unusual)
    @cython.locals(fence=SlotRow)
    cdef int _keep_own_fences(self, Stored stored) except -1
    @cython.locals(plan=BatchPlan, each=Operation, size=i64, its_size=i64, index=i64, entries=list)
    cdef object _statements(self, object dialect)


@cython.locals(fence=SlotRow)
cdef bint _has_changed(Stored stored) except -1
cdef bint _needs_removal(Operation write, object rules) except -1
