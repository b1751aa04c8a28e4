cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.cache.format.rows cimport Rows
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 DOUBLE, I32, I64, MAP, STRING, STRUCT
cdef int FLAGS, ID, RANK, SEQ, TIME
cdef i64 HEAD, HIDDEN, LOW_32_BITS, _ID_BYTES, EDGE_WIRE_BYTES

@cython.locals(each=i64, position=i64)
cpdef i64 count_that_fit(CacheQuery query, Rows rows, i64 max_bytes) except -1
cpdef int write_ids(Writer writer, CacheQuery query, Rows rows, i64 count) except -1
@cython.locals(rows=Rows, count=i64, position=i64)
cpdef int write_selection(Writer writer, CacheQuery query, Entry entry) except -1
@cython.locals(position=i64)
cpdef int write_edges(Writer writer, CacheQuery query, Rows rows, i64 count) except -1
cpdef int write_object(Writer writer, i64 object_id, Entry entry) except -1
@cython.locals(width=int, count=i64)
cdef int _write_fields(Writer writer, bytearray packed, i64 at, i64 end) except -1
@cython.locals(width=int, number=i64)
cdef i64 _write_value(Writer writer, bytearray packed, i64 at, i64 end) except -1
@cython.locals(width=int, size=i64)
cdef i64 _write_string(Writer writer, bytearray packed, i64 at, i64 end) except -1
cdef int _tag(bytearray packed, i64 at, i64 end) except -1
cdef i64 _signed(bytearray packed, i64 at, int width, i64 end) except? -1
cdef i64 _unsigned(bytearray packed, i64 at, int width, i64 end) except -1
cdef int _append(Writer writer, int width, i64 value) except -1
cdef int _field(Writer writer, i64 kind, i64 field_id, i64 previous_id) except -1
cdef int _number(Writer writer, i64 kind, i64 field_id, i64 previous_id, i64 value) except -1
cdef int _string(Writer writer, bytearray source, i64 at, i64 size) except -1
