cimport cython

from tao.concurrency.batching cimport Item
from tao.model.keys cimport join_key, slot_of_id
from tao.native.memory cimport i64

cdef i64 OBJECTS, _BYTES_PER_WEIGHT, _NAMES_PER_WEIGHT, _RUN_WEIGHT, _TURNED_INDEX
cdef int CHANGE_TYPE, FIRST_OF_OBJECTS, MATCH, NOTE, POP, PUT, RECOUNT, REORDER, RETIMED, TOUCH
cdef int CHECK, CHECK_LIST, CHECK_OBJECT, FIRST_STEP, FREE_ENTRY, OWNS_ENTRY, REINDEX


@cython.final
cdef class Operation(Item):
    cdef readonly int action
    cdef readonly i64 space, id, to_id, slot
    cdef readonly bytes data
    cdef public object options, outcome, submission, found, logged
    cdef public bytes call_id
    cdef public i64 index, flags, partner_slot, lock_loads
    cdef public bint is_in_doubt, may_turn, goes_alone
    cdef public list members
    cdef bytes _key

    @cython.locals(other=Operation)
    cpdef Operation copy(self)
    cpdef bytes key(self)
    cpdef bytes second_key(self)
    cpdef bint is_of_one_edge(self) noexcept
    cpdef bint has_rows(self) noexcept
    cpdef bint only_reads(self) noexcept
    cpdef bint is_turned(self) noexcept
    cpdef bint is_repeatable(self) noexcept
    cpdef bint sets_place(self) except -1
    cpdef i64 inverse_type(self, object inverses) except? -1
    cpdef bint is_primary(self, object inverses) except -1
    cpdef int turn(self, i64 inverse_type) except -1


cpdef Operation of_edge(object write)
cpdef Operation of_object(object write, i64 id_, bytes fields)
cpdef Operation of_match(i64 assoc_type, i64 from_id, i64 to_id)
@cython.locals(each=Operation)
cpdef bint has_action(list operations, int action) except -1
cpdef object result_of(Operation operation, object outcome)
@cython.locals(each=Operation, weight=i64, run=list, offset_s=double, expires_ms=i64)
cpdef i64 pack_run(list operations, i64 start, object clock, list packed) except -1
@cython.locals(each=Operation, fields=tuple)
cpdef list unpack_run(bytes packed)
