cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.codec.writer cimport Writer

cdef int BOOL, DOUBLE, I16, I32, I64, LIST, MAP, SET, STRING, STRUCT
cdef tuple _MISFITS, _COLLECTIONS
cdef dict _FLAGS


@cython.final
@cython.no_gc
cdef class SharedRecord:
    cdef readonly object record
    cdef bytes binary, compact


@cython.final
cdef class Builder:
    cdef readonly list unfinished
    cdef Parser _parser
    cdef i64 _step, _left

    cpdef int resume(self) except -1
    cpdef object build(self, Plan plan, i64 value)
    @cython.locals(field=Plan)
    cdef object _record(self, Plan plan, i64 block)
    cdef object _fill(self, object built, Plan plan, i64 container, i64 start)


cpdef int write_record(Writer writer, Plan plan, object record) except -1
cpdef list write_within(Writer writer, Plan plan, object value, i64 size)
@cython.locals(plan=Plan)
cpdef int write_more(Writer writer, list unfinished, i64 size) except -1
@cython.locals(field=Plan, index=i64, previous_id=i64, written=i64)
cdef int _write_struct(Writer writer, Plan plan, object record, i64 start) except -1
@cython.locals(encoded=bytes, alone=Writer)
cdef int _write_shared(Writer writer, Plan plan, SharedRecord shared) except -1
cdef int _write_field(Writer writer, Plan field, i64 previous_id, object value) except -1
cdef int _write_value(Writer writer, Plan plan, object value) except -1
@cython.locals(index=i64)
cdef int _write_items(Writer writer, Plan plan, object items, i64 left) except -1
