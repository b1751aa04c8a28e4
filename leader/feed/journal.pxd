cimport cython

from tao.native.memory cimport i64
from tao.storage.writes.stored cimport ListRow, Stored

cdef i64 _ENTRY_BYTES, _CHANGE_BYTES


@cython.final
cdef class _Entries:
    cdef list in_order
    cdef dict _open, _sizes, _object_spaces

    cdef int add(self, object space, tuple change, i64 size) except -1
    cdef int add_object(self, object kind, object row) except -1


@cython.locals(of_list=ListRow, rows=list, removed=list)
cdef tuple _unloaded(Stored stored, list journal)
@cython.locals(entries=_Entries, of_list=ListRow)
cpdef list make_entries(Stored stored, dict large)
cdef int _add_object(_Entries entries, Stored stored, object old, object new) except -1
cdef bint _goes_on(Stored stored, object old, object new) except -1
cdef bint _leaves(Stored stored, object old, object new) except -1
cdef bint _keeps_version(object old, object new) except -1
