cimport cython

from leader.plans.edge_plan cimport EdgePlan, outcome_of
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef int CHANGE_TYPE, CHECK, IN_TRANSACTION, MATCH, MIRRORED, REORDER, RETIMED
cdef i64 OBJECTS


@cython.final
cdef class PairPlan(EdgePlan):
    cdef object _inverses, _map_version

    @cython.locals(others=ListRow)
    cpdef object admit(self, Operation write, SlotRow fence)
    @cython.locals(rows=ListRow)
    cpdef bint join(self, Operation write, SlotRow fence) except -1
    cdef ListRow _partner(self, Operation write)
    @cython.locals(rows=ListRow, others=ListRow)
    cdef object _match_as_asked(self, Operation write, SlotRow fence)
    cpdef object match(self, ListRow rows, object to_id, object primary, bint is_retimed, SlotRow fence)
    @cython.locals(rows=ListRow)
    cdef object _reorder(self, Operation write, SlotRow fence)
