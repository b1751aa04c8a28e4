cimport cython

from leader.plans.object_plan cimport ObjectPlan
from leader.plans.pair_plan cimport PairPlan
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef int NOT_PRIMARY, NOTE, POP, RESENT, FIRST_STEP, IN_TRANSACTION, PENDING, RECOUNT
cdef i64 NO_SEQUENCE, OBJECTS, _MAX_EDGES_IN_CHANGE, _MAX_FIELDS_IN_CHANGE


@cython.final
cdef class BatchPlan:
    cdef readonly Stored stored
    cdef readonly list operations, outcomes
    cdef readonly object pops, transactions, rules
    cdef dict _passed_over, _held
    cdef readonly PairPlan edges
    cdef ObjectPlan _objects

    @cython.locals(each=Operation)
    cpdef int add_all(self, list operations) except -1
    @cython.locals(rows=ListRow)
    cpdef list changes(self)
    @cython.locals(fence=SlotRow)
    cpdef object apply(self, Operation operation)
    cpdef ObjectPlan objects(self)
    cdef object _refusal_of(self, Operation operation)
    cdef bint _writes_entry(self, Operation operation) except -1
    cpdef object record(self, Operation operation, object outcome)
    cdef object _note(self, Operation note, SlotRow fence)
    cdef int _keep(self, Operation operation, bytes data) except -1
    cpdef object kept_outcome(self, Operation operation)
    @cython.locals(each=Operation)
    cdef int _add_step(self, list run) except -1
    @cython.locals(each=Operation)
    cdef int _add_atomic(self, list members) except -1
    @cython.locals(each=Operation, trial=BatchPlan)
    cpdef tuple try_out(self, list members)
    @cython.locals(each=Operation, copies=Stored)
    cdef Stored _copy_rows(self, list members)


cpdef bint is_kept_in_table(Operation operation) except -1
cpdef bint needs_table(Operation operation) except -1
cpdef tuple note_key(Operation operation)
cdef object _change_of_list(bytes key, ListRow rows)
