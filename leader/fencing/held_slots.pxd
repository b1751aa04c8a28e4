cimport cython

from tao.native.memory cimport i64


@cython.final
cdef class HeldSlots:
    cdef readonly set unsettled
    cdef public object namespaces, inverses, map_version
    cdef object _epoch, _fenced_out, _out_of_date, _wanted, _missing
    cdef list _held

    cpdef object owner(self, i64 slot)
    cpdef object settled_owner(self, i64 slot)
