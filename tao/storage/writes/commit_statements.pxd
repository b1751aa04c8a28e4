cimport cython

from tao.native.memory cimport i64
from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef i64 _MAX_CLOCK_LEAD_MS, _MAX_CLOCK_LAG_MS, _STATEMENT_BYTES, _LOGGING, _COUNTER_BITS


@cython.final
cdef class CommitStatements:
    cdef object _forms, _statements
    cdef Stored _stored
    cdef bint _is_checked
    cdef str _must_fail

    cpdef object write(self, object term, list log, object expires_ms)
    @cython.locals(fence=SlotRow, counters=i64, now_ms=i64, slots=list, sequences=dict, edge_numbers=dict, owners=dict)
    cdef object _raise_counters(self)
    cdef str _check_unwritten_objects(self)
    @cython.locals(rows=ListRow, keys=list, keys_before=i64, may_be_prepared=bint, checks=str)
    cdef str _check_unwritten_edges(self)
    cdef str _check_rows(self, object form, list keys, list expected)
    cdef str _check(self, object form, list keys, str condition)
    cdef int _write_outbox(self) except -1
    cdef int _write_records(self) except -1
    cdef int _write_objects(self) except -1
    @cython.locals(rows=ListRow)
    cdef int _write_lists(self) except -1
    @cython.locals(rows=ListRow)
    cdef int _write_edges(self) except -1
    cdef int _delete(self, object form, list keys, list expected) except -1
    cdef int _upsert(self, object form, list rows, list replaced) except -1
    @cython.locals(start=i64, size=i64, index=i64)
    cdef object _insert(self, object form, list rows, str ending)
    @cython.locals(fence=SlotRow)
    cdef int _log_moving_keys(self) except -1


cdef bint _is_unwritten(object key, object row, dict old_rows) except -1
cdef str _expected_list(ListRow rows)
cdef str _by_slot(dict slots_by_amount)
cdef str _joined(list numbers)
cdef str _edge_values(ListRow rows, object row)
cdef str _object_values(i64 slot, object row, str expiry)
