cimport cython

from tao.model.keys cimport slot_of_id
from tao.native.memory cimport i64
from tao.wire.codec.records cimport SharedRecord

cdef i64 _CHANGE_BYTES, _FIELD_BYTES, _UNPACKED_BYTES, _MAX_SHARED_BYTES


@cython.final
@cython.no_gc
cdef class WireChange:
    cdef i64 slot, size
    cdef object change


@cython.locals(changes=list, row=tuple)
cpdef list unpack_entry(object entry)


@cython.final
cdef class UnpackedEntries:
    cdef dict _changes
    cdef object _sizes
    cdef i64 _bytes

    @cython.locals(changes=list, each=WireChange)
    cdef list get(self, object stream, object entry)


@cython.final
cdef class PageOfChanges:
    cdef readonly list changes
    cdef readonly i64 room
    cdef i64 _bytes_left

    @cython.locals(is_wanted=bytes, number=i64, done=i64, each=WireChange)
    cpdef tuple take(self, object place, list entries, UnpackedEntries shared)
