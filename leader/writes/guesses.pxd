cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.store cimport Cache
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef int ADD_OBJECT, CHANGE_TYPE, CHECK_LIST, IN_TRANSACTION, MATCH, MIRROR, NOTE, POP, PUT, PUT_OBJECT, RECOUNT
cdef int COMMIT, DECIDE, FINISH, FIRST_STEP, FORGET, MIRRORS_PUT, PREPARE, REMOVE, RESTORE
cdef i64 OBJECTS, _UNKNOWN, _MAX_FIELDS, _MAX_DATA, _ROW_BYTES, _MIN_RUN, _RUN_PER_ROW


@cython.final
cdef class Guesser:
    cdef readonly double earliest_offset_s
    cdef Cache _cache
    cdef Entry _entry
    cdef list _sequences, _edge_numbers
    cdef double _offset_s, _clock_until, _paused_until
    cdef i64 _new_in_a_row, _taken_as_new, _data_bytes

    @cython.locals(fence=SlotRow, each=Operation, rows=ListRow, was_there=bint)
    cpdef int note_commit(self, Stored stored, list operations) except -1
    @cython.locals(now=double, stored=Stored, each=Operation)
    cpdef Stored guess(self, list operations, dict owners, object inverses)
    @cython.locals(rows=ListRow, may_be_new=bint, may_be_absent=bint)
    cdef bint _guess_rows(self, Operation write, Stored stored, dict owners, object inverses) except -1
    @cython.locals(created=set, rows=ListRow, may_be_new=bint, taken_as_new=i64)
    cdef bint _guess_intent(self, object intent, i64 slot, Stored stored) except -1
    @cython.locals(rows=ListRow, is_cached=bint)
    cdef ListRow _guess_list(self, Stored stored, bytes key, i64 slot, i64 space, i64 id_)
    cdef bint _guess_edge(self, ListRow rows, object to_id, bint may_be_new, bint may_be_absent) except -1
    cdef bint _guess_object(self, Stored stored, object id_, bint may_be_new) except -1
    cdef bint _is_cached(self, Operation write) except -1


cdef bint _can_be_guessed(Operation write) except -1
cdef bint _only_adds(Operation write) except -1
