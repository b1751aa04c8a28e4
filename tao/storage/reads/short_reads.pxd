cimport cython

from tao.model.keys cimport id_of, slot_of_id, space_of
from tao.native.memory cimport i64

cdef i64 OBJECTS, _EDGE_AT, _OBJECT_AT


@cython.locals(place=i64, kept=i64)
cdef list _take_few_edges(list keys, list indexes)
@cython.locals(space=i64, id_=i64, index=i64)
cdef list _keys_of(list fetches, list indexes)
@cython.locals(row=tuple, rows=list, by_key=list, place=i64)
cdef int _take_rows(object found, list keys, list indexes, object owners, list results, bint are_newest) except -1
@cython.locals(row=tuple, edges=list)
cdef object _snapshot(object key, list rows, object owners, bint are_newest)
