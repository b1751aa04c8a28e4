cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64

cdef int TIME, ID, SEQ, VERSION, RANK, FLAGS, DATA_END, RANK_ORDER, ABSENT
cdef i64 DATA_NOT_LOADED, NARROW_BYTES, SMALL_DATA, WIDE_BYTES, LOW_32_BITS


@cython.final
cdef class Rows:
    cdef readonly bytearray buffer
    cdef readonly i64 length, ids_at, data_at, data_size
    cdef i64 _ends

    cdef int open(self, bytearray buffer, i64 at, i64 length) except -1
    cdef inline int width(self, int column) noexcept
    cdef inline int _start(self, int column) noexcept
    cdef inline i64 column_at(self, int column) noexcept
    cdef inline i64 cell(self, int column, i64 index) except? -1
    cdef int set_cell(self, int column, i64 index, i64 value) except -1
    cdef inline i64 to_id(self, i64 index) except? -1
    @cython.locals(index=i64)
    cpdef list to_ids(self, i64 start, i64 stop)
    cdef i64 version(self, i64 index) except? -1
    cdef i64 data_start(self, i64 index) except -1
    cdef i64 data_length(self, i64 index) except -1
    cdef i64 by_rank(self, i64 position) except -1
    @cython.locals(position=i64, index=i64)
    cdef i64 in_rank_order(self, bytearray words, i64 start, i64 stop) except -1
    cdef i64 find(self, i64 to_id, i64 start, i64 stop) except -2
    cdef int compare(self, i64 index, i64 time, i64 seq, i64 to_id) except -2
    @cython.locals(start=i64, middle=i64)
    cdef i64 count_before(self, i64 stop, i64 time, i64 seq, i64 to_id, bint or_at) except -1


@cython.final
cdef class RowsBuilder:
    cdef readonly i64 length, data_size
    cdef list _sources
    cdef bytearray _runs, _widths

    cpdef int add(self, Rows rows, i64 start, i64 stop) except -1
    @cython.locals(index=i64)
    cdef int add_without_large_data(self, Rows rows, i64 start, i64 stop) except -1
    @cython.locals(at=i64, column=int, width=i64)
    cdef int _add_run(self, Rows rows, i64 start, i64 stop, bint with_data) except -1
    @cython.locals(at=i64, data_end=i64, run=i64, rows=Rows, has_order=bint)
    cdef Rows write(self, i64 before, i64 after, i64 ranked)


@cython.locals(width=int)
cpdef int width_of(i64 value) noexcept
@cython.locals(ends=i64, row_bytes=i64, column=int, block=Rows, buffer=bytearray)
cdef Rows _blank(i64 before, i64 length, bytearray widths, i64 after)
@cython.locals(column=int, index=i64, source_at=i64)
cdef int _copy_columns(Rows block, i64 at, Rows rows, i64 start, i64 count) except -1
@cython.locals(index=i64)
cdef i64 _copy_data(Rows block, i64 at, i64 data_end, Rows rows, i64 start, i64 stop) except -1
@cython.locals(index=i64)
cdef int _order_by_rank(Rows block, i64 count) except -1
@cython.locals(length=i64, size=i64, data_size=i64, column=int, index=i64, least=i64, most=i64, data=dict, value_bytes=bytes)
cpdef Rows from_packed(object edges)
cdef i64 _packed_cell(bytearray records, i64 at, i64 size, int column) except? -1
@cython.locals(index=i64)
cpdef Rows absent(list to_ids)
@cython.locals(width=int, size=i64, place=i64, index=i64, at=i64, flags=i64)
cpdef object to_packed(Rows rows, list indexes, bint with_large_data)
