cimport cython

from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef int I64, LIST, STRING
cdef i64 HEAD, HIGHEST, LOOKUP, PAGE, _MAX_LISTS, _MAX_LOOKED_UP, _MAX_QUERIES, _IDS_AT
cdef i64 _COUNTING, _WALKING, _MATCHING, _OUT, _IN, _NEEDS_ANY, _SET_ASIDE


@cython.final
cdef class Combination:
    cdef i64 list_count
    cdef CacheQuery _query
    cdef bytearray _lists, _ids, _states, _positions
    cdef i64 _any_from, _none_from, _cursor_kind, _left, _queries, _stage, _least, _asked, _walked
    cdef i64 _length, _first, _stop, _time, _seq, _to_id
    cdef bint _has_more

    @cython.locals(total=i64)
    cdef int begin(self, i64 all_of, i64 any_of, i64 none_of, i64 limit, i64 cursor_kind) except -1
    cdef int add_list(self, i64 space, i64 id_) except -1
    cdef int start(self) except -1
    cdef int resume(self, i64 walked, i64 time, i64 seq, i64 to_id) except -1
    @cython.locals(n=i64)
    cdef list keys(self)
    cdef bint advance(self, bytearray selection, i64 at) except -1
    @cython.locals(position=i64)
    cdef int write(self, Writer writer) except -1
    cdef int _ask(self, i64 kind, i64 index) except -1
    cdef int _note_count(self, i64 count) except -1
    cdef int _walk(self, i64 index) except -1
    @cython.locals(position=i64, state=i64)
    cdef int _take_walked(self, bytearray selection, i64 at, i64 count) except -1
    @cython.locals(index=i64, position=i64, wanted=i64)
    cdef bint _look_up_in_next(self) except -1
    cdef i64 _states_asked(self, i64 index) noexcept
    @cython.locals(place=i64, found=i64, position=i64, state=i64, must_be_in=bint, is_any=bint)
    cdef int _take_matches(self, bytearray ids, i64 at, i64 count) except -1
    @cython.locals(position=i64)
    cdef int _drop_rejected(self) except -1
