cimport cython


@cython.final
cdef class Promise:
    cdef object _value, _first
    cdef list _others
    cdef bint _is_done

    cpdef bint done(self) noexcept
    cpdef object result(self)
    cpdef int add_done_callback(self, object callback) except -1
    @cython.locals(others=list)
    cpdef object set_result(self, object value)
    cdef int _call(self, object callback) except -1


@cython.locals(promise=Promise)
cpdef Promise resolved(object value)
