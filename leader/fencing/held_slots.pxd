cimport cython

from tao.native.memory cimport i64


@cython.final
cdef class HeldSlots:
    cdef readonly set unsettled
    cdef readonly dict sequences
    cdef public object namespaces, inverses, unique, feed_spaces, map_version, releases, on_released
    cdef public bint has_removals
    cdef object _epoch, _fenced_out, _out_of_date, _wanted, _missing, _last_written
    cdef list _held

    cpdef object owner(self, i64 slot)
    cpdef object settled_owner(self, i64 slot)
    cpdef object note_commit(self, dict sequences)
