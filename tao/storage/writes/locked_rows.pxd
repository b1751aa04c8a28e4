cimport cython

from tao.storage.writes.stored cimport ListRow, SlotRow, Stored

cdef Py_ssize_t _LIST_AT, _EDGE_AT, _OBJECT_AT, _NOW_AT, _READ_ONLY_AT, _OUTBOX_AT


@cython.locals(row=tuple, rows=ListRow)
cdef int _take_rows(Stored stored, list keys, object found, bint with_outbox) except -1
