cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.codec.reader cimport Reader

cdef i64 I32, I64, LIST, SET, STRUCT, _MIN_BYTES, _MAX_BYTES, _RELEARN_AFTER


@cython.final
cdef class Pattern:
    cdef i64 mismatches, _size
    cdef bint _compact
    cdef bytearray _message, _mask, _words, _numbers

    @cython.locals(
        reader=Reader, buffer=bytearray, message=bytearray, mask=bytearray, words=bytearray, numbers=bytearray,
        start=i64, last=i64, at=i64, place=i64, size=int, value=i64,
    )
    cdef inline bint apply(self, Parser parser) except -1
    cdef int learn(self, Parser parser, Plan plan, i64 start) except -1
    @cython.locals(index=i64, field_id=i64, field=Plan)
    cdef bint _note_value(self, Parser parser, Plan plan, i64 value, i64 start) except -1
    @cython.locals(at=i64, size=i64)
    cdef bint _note_word(self, Parser parser, Plan plan, i64 word, i64 start) except -1


@cython.final
cdef class Patterns:
    cdef Plan _plan
    cdef list _by_size

    @cython.locals(pattern=Pattern, size=i64)
    cdef bint apply(self, Parser parser) except -1
    @cython.locals(pattern=Pattern, start=i64, size=i64, compact=bint)
    cpdef i64 parse(self, Parser parser) except -1
