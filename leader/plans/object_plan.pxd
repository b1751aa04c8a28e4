cimport cython

from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport SlotRow, Stored

cdef int ADD_OBJECT, INCREMENT_OBJECT, PUT_OBJECT, REMOVE_OBJECT, REPLACE_OBJECT


@cython.final
cdef class ObjectPlan:
    cdef readonly dict versions
    cdef Stored _stored
    cdef i64 _max_bytes
    cdef object _namespaces, _unique
    cdef dict _unpacked

    cpdef int pack(self) except -1
    cpdef object apply(self, Operation write, SlotRow fence)
    @cython.locals(has_entries=bint)
    cdef object _apply(self, Operation write, object row, object old, SlotRow fence)
    cdef dict _change_fields(self, Operation write, object old, dict given, bint has_entries)
    cdef object _unpack(self, object row)
    cdef int _check_size(self, i64 size) except -1
    cdef object _new_row(self, Operation write, object old, bytes fields, i64 version)
    cdef int _store(self, object id_, object new, SlotRow fence) except -1
    cdef int _end_edits(self, object id_) except -1
    cdef bint _is_in_feed(self, object row) except -1


cdef object _unchanged(object row, SlotRow fence)
cdef int _check_conditions(Operation write, i64 version) except -1
