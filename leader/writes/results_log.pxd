cimport cython

from tao.native.memory cimport i64

cdef int _TABLES


@cython.locals(call_id=bytes, table=dict, index=i64)
cdef list _index(list tables, bytes record, list entries)
@cython.locals(call_id=bytes, table=dict)
cdef int _forget(list tables, list call_ids) except -1
