cimport cython

from tao.native cimport heaps, id_index, memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 ROW_BYTES, ROW_GROUP, ROW_ID, ROW_PATHS, ROW_TIME, ROW_VIA, HIGHEST, LOWEST
cdef i64 _MULTIPLIER, _ROWS_PER_STEP, _SPARSE_BUCKETS, _SPAN_BYTES, _BYTES_PER_STEP
cdef bytearray _ZEROS


@cython.final
cdef class IdTable:
    cdef readonly i64 length
    cdef bytearray _rows, _index
    cdef i64 _room, _mask, _shift, _zeroed, _indexed
    cdef bint _is_ready

    cdef int clear(self) except -1
    cdef bint make_room(self, i64 more) except -1
    @cython.locals(buckets=i64)
    cdef int _grow(self, i64 rows) except -1
    @cython.locals(size=i64, stop=i64, row=i64, bucket=i64)
    cdef int _rebuild_some(self) except -1
    cdef inline i64 _bucket(self, i64 id_) noexcept
    @cython.locals(bucket=i64, row=i64)
    cdef i64 find(self, i64 id_) except -2
    cdef bint add(self, i64 id_, i64 time, i64 via, i64 paths) except -1
    cdef int add_edges(self, bytearray buffer, i64 ids_at, i64 times_at, int width, i64 count, i64 via) except -1
    cdef bint add_id(self, i64 id_, i64 via) except -1
    cdef i64 id(self, i64 row) except? -1
    cdef i64 time(self, i64 row) except? -1
    cdef i64 via(self, i64 row) except? -1
    cdef i64 paths(self, i64 row) except? -1
    @cython.locals(row=i64)
    cdef bint is_newest_first(self) except -1
    cdef i64 next_with_paths(self, i64 row, i64 stop, i64 least) except -1


@cython.final
cdef class Heap:
    cdef i64 length, key, tie, value
    cdef bytearray _items

    cdef int append(self, i64 key, i64 tie, i64 value) except -1
    @cython.locals(place=i64, at=i64)
    cdef int order(self) except -1
    @cython.locals(place=i64)
    cdef int push(self, i64 key, i64 tie, i64 value) except -1
    @cython.locals(at=i64)
    cdef int pop(self) except -1
    cdef int replace_top(self, i64 key, i64 tie, i64 value) except -1
    cdef int offer(self, i64 key, i64 tie, i64 value, i64 most) except -1
    @cython.locals(key=i64)
    cdef i64 next_key(self) except? -1
    cdef inline int _note_top(self) except -1
    cdef inline bint _follows(self, i64 place, i64 key, i64 tie) except -1
    cdef inline int _move(self, i64 source, i64 target) except -1
    cdef inline int _put(self, i64 place, i64 key, i64 tie, i64 value) except -1


@cython.final
cdef class IdGroups:
    cdef readonly i64 length, group_count
    cdef bytearray _own, _buffer
    cdef i64 _spans_at, _rows_at

    @cython.locals(group=i64)
    cdef int clear(self, i64 group_count) except -1
    cdef i64 view(self, bytearray buffer, i64 at) except -1
    @cython.locals(left=i64)
    cdef i64 pack_some(self, Writer writer, i64 done) except -2
    cdef i64 extend(self, i64 count) except -1
    cdef int add(self, i64 id_, i64 time, i64 via, i64 paths, i64 group) except -1
    cdef int put(self, i64 row, i64 id_, i64 time, i64 via, i64 paths, i64 group) except -1
    cdef int cut(self, i64 length) except -1
    cdef int add_row_of(self, IdGroups other, i64 row) except -1
    @cython.locals(row=i64)
    cdef int add_to(self, IdTable table, i64 start, i64 stop) except -1
    cdef i64 get(self, i64 row, i64 field) except? -1
    cdef int set(self, i64 row, i64 field, i64 value) except -1
    cdef int set_span(self, i64 group, i64 start, i64 count, i64 floor) except -1
    cdef i64 start(self, i64 group) except -1
    cdef i64 count(self, i64 group) except -1
    cdef i64 floor(self, i64 group) except? -1
