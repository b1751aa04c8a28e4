cimport cython

from tao.native.memory cimport i64


@cython.final
cdef class SlotRow:
    cdef readonly i64 slot, generation, epoch, state, old_sequence, old_edge_number
    cdef public i64 last_sequence, last_edge_number

    cpdef SlotRow copy(self)


@cython.final
cdef class ListRow:
    cdef readonly i64 slot, assoc_type, from_id, old_count, old_version
    cdef public i64 count, version, last_time
    cdef public bint is_known, is_changed, is_recounted
    cdef public dict edges, old_edges

    @cython.locals(other=ListRow)
    cpdef ListRow copy(self)


@cython.final
cdef class Stored:
    cdef public i64 now_ms
    cdef readonly bint is_read
    cdef public dict fences, lists, objects, old_objects, outbox, notes, new_notes, removals, new_removals, records
    cdef public set in_outbox
    cdef public frozenset feed_spaces
    cdef readonly list journal, prepared_journal
    cdef public object feed_rows
