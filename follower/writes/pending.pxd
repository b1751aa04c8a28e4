cimport cython

from follower.writes.validation cimport check_edge_write, check_object_write, check_size
from tao.model.keys cimport join_key, slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation, of_edge, of_object, result_of

cdef int CHANGE_TYPE, PUT, RECOUNT, _CONFLICT, _INVALID
cdef i64 NO_SEQUENCE, SLOT_COUNT, _NUMBER_BITS, _RESULT_BYTES


cdef class PendingWrites:
    cdef readonly list writes, operations
    cdef readonly bint is_atomic
    cdef readonly bytes request_id, call_id
    cdef readonly object attempt
    cdef readonly i64 flags, kept_ms
    cdef public object pop, namespace, error, unique, reserving
    cdef public bint is_transaction, needs_this_release
    cdef public double deadline
    cdef object _anchor
    cdef list _unpacked

    @cython.locals(size=i64)
    cpdef i64 size(self) except -1
    cpdef set keys(self, object inverses)
    cpdef bint has_recount(self) except -1
    @cython.locals(slots=set)
    cpdef bint is_wide(self, object inverses) except -1
    cpdef bint has_inverse(self, object inverses) except -1
    cpdef object begin(self, bytes call_id, i64 flags, i64 kept_ms)
    @cython.locals(operation=Operation, index=i64)
    cpdef object add_next(self, object limits, bytes fields)
    cpdef int add(self, Operation operation) except -1
    @cython.locals(each=Operation)
    cpdef object collect_unsent(self, list unsent)
    @cython.locals(each=Operation, size=i64)
    cpdef i64 result_bytes(self) except -1
    @cython.locals(each=Operation, was_tried=bint, results=list)
    cpdef list results(self)
    @cython.locals(each=Operation)
    cpdef dict sequences(self)
    @cython.locals(operation=Operation)
    cdef Operation _operation_for(self, object write, i64 index, object limits, bytes fields)
    cdef Operation _operation_on_object(self, object write, i64 index, bytes fields)


cpdef double expiry_of(object attempt) except? -1
@cython.locals(digest=bytes, minted=i64)
cpdef i64 mint_id(bytes call_id, i64 index, object near_id) except -1
cdef int _raise_to(dict sequences, object slot, object sequence) except -1
