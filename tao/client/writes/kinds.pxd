cimport cython

from tao.client.requests.attempts cimport slot_for
from tao.client.writes.resends cimport WriteInProgress


cdef class RoutedWrite(WriteInProgress):
    cdef object _answer, _outcomes
    cdef bint _has_new_results

    @cython.locals(results=list, is_plain=bint)
    cpdef object decode(self, object node, object own, bytes reply)
    cdef object _settle(self, object written)
    cdef int _note_doubt(self, object error) except -1
    cdef bint _give_up(self, object error) except -1


cdef class RoutedPop(WriteInProgress):
    cpdef object decode(self, object node, object own, bytes reply)


cdef class RoutedStep(WriteInProgress):
    cdef double _lost_until

    cpdef object decode(self, object node, object own, bytes reply)
    cpdef bint fail(self, object error) except -1
    cdef int _choose_id(self) except -1
    @cython.locals(wait_s=double)
    cdef int _set_times(self, double now) except -1
    cdef int _note_doubt(self, object error) except -1
