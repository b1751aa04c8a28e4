cimport cython

from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef int CHANGE_TYPE, HIDE, PUT, RECOUNT, REMOVE, RESTORE, SET_DATA, SET_RANK, TELLS_TIME, TOUCH
cdef int CHECK, CHECK_LIST, FREE_ENTRY, TAKE_ENTRY
cdef i64 SLOT_COUNT


cdef class EdgePlan:
    cdef Stored _stored
    cdef double _removal_ttl_s

    @cython.locals(rows=ListRow)
    cpdef object apply(self, Operation write, SlotRow fence)
    cpdef object store(self, ListRow rows, object to_id, object new, SlotRow fence)
    cdef object _apply_to_edge(self, Operation write, ListRow rows, object old, SlotRow fence)
    @cython.locals(stored=Stored)
    cdef bint _is_outdated(self, Operation write, object old, SlotRow fence) except -1
    cdef object _apply_to_entry(self, Operation write, ListRow rows, object old, SlotRow fence)
    cdef object _put(self, Operation write, ListRow rows, object old, SlotRow fence)
    cdef object _change_type(self, Operation write, ListRow rows, object old, SlotRow fence)
    cdef i64 _new_id(self, SlotRow fence) except? -1
    @cython.locals(now_ms=i64)
    cdef i64 _time(self, Operation write, ListRow rows) except? -1
    cdef int _advance(self, ListRow rows, SlotRow fence) except -1


cdef object _check_list(Operation write, ListRow rows, SlotRow fence)
cdef i64 _counts(object row) except -1
cpdef object outcome_of(bint applied, object row, SlotRow fence)
