cimport cython

from tao.cache.format.rows cimport Rows, RowsBuilder, width_of
from tao.native cimport memory
from tao.native.memory cimport i64

cdef double NEVER
cdef int ABSENT, FLAGS, ID, RANK, SEQ, TIME, DATA_NOT_LOADED, HIDDEN, SMALL_DATA
cdef int _SIGNATURE_BYTES, _WIDTH, _DOUBTED, _EXPIRES, _LIST, _OBJECT, _ALL_HIDDEN, _PAGE_BYTES, _OBJECT_BYTES


@cython.final
cdef class Entry:
    cdef public i64 version, as_of, count, trusted_at
    cdef public bint doubted, has_all_hidden
    cdef public double expires_at
    cdef readonly bytearray buffer
    cdef readonly Rows rows
    cdef readonly i64 size, prefix, points, page_count
    cdef i64 page_start, page_length
    cdef bint page_cut
    cdef readonly bint has_object, object_expires
    cdef readonly i64 object_type, created_at, object_expires_at, fields_at, fields_size
    cdef bytearray _header_buffer
    cdef i64 _header_at, _body_offset, _body_at, _end
    cdef int _body_kind

    cpdef int open(self, bytearray buffer, i64 at) except -1
    @cython.locals(width=int)
    cdef int open_header(self, bytearray buffer, i64 at) except -1
    cdef int open_body(self, bytearray buffer, i64 at) except -1
    cdef inline int _open_list(self, i64 at) except -1
    cdef int _open_object(self, i64 at) except -1
    cpdef bint is_complete(self) noexcept
    cpdef int doubt(self) except -1
    cdef int restore(self, double clock_shift_s) except -1
    @cython.locals(number=i64, at=i64)
    cdef bint find_page(self, bytes signature) except -1
    @cython.locals(number=i64)
    cdef list page_signatures(self)
    cpdef object stored_object(self)
    @cython.locals(flags=i64)
    cpdef object known_row(self, i64 to_id)
    @cython.locals(entry=Entry)
    cpdef Entry header(self)
    @cython.locals(at=i64, width=int, ranked=i64)
    cpdef Entry with_rows(self, RowsBuilder builder, i64 prefix, i64 points, list pages)
    cpdef Entry with_object(self, object stored)
    cpdef Entry with_body_of(self, Entry other)
    cdef int _header_width(self) except -1
    cdef i64 _header_size(self) except -1
    cdef Entry _finish(self, bytearray buffer, int flags)
