cimport cython

from follower.walks.rounds.reader cimport WalkMiss, WalkReader
from follower.walks.rounds.steps cimport Step
from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 MISSED, NEWEST, ROW_ID, HIGHEST, LOWEST, PAGE
cdef int SEQ, TIME
cdef i64 _SOURCE, _STATE, _READ, _TIME, _SEQ, _TO_ID, _WORDS, _NEW, _HIT, _MISS
cdef i64 _MAX_FETCHED, _FEW_LISTS, _SPARE_ROWS, _ROWS_PER_ID


@cython.final
cdef class HeldRows:
    cdef bytearray buffer
    cdef i64 count, taken
    cdef bint is_last


@cython.final
cdef class SourceLists:
    cdef bytearray buffer, _lists
    cdef i64 ids_at, times_at, _group_size, _count, _start, _available, _min_fill, _max_prefix
    cdef int time_width
    cdef bint is_last, is_too_long, _looks_up
    cdef WalkMiss miss
    cdef WalkReader _reader
    cdef Step _step
    cdef HeldRows _open_held
    cdef dict _held

    cdef int begin(self, Step step, i64 group_size) except -1
    cdef i64 add(self, i64 source) except -1
    cdef i64 from_id(self, i64 place) except? -1
    @cython.locals(count=i64, query=CacheQuery)
    cdef i64 open(self, i64 place) except -2
    cdef i64 time(self, i64 position) except? -1
    cdef int advance(self, i64 place, i64 count) except -1
    @cython.locals(held=HeldRows, position=i64, is_last=bint)
    cdef i64 hold(self, i64 place, CacheQuery query, Entry entry) except -1
    cdef inline i64 _get(self, i64 place, i64 word) except? -1
    cdef int _passed(self, i64 place, i64 count, i64 time, i64 seq, i64 to_id) except -1
    cdef inline bint _may_read(self, i64 place, i64 count) except -1
    cdef inline int _note_hit(self, i64 place) except -1
    @cython.locals(start=i64, stop=i64)
    cdef bint _open_prefix(self, i64 place, Entry entry) except -1
    cdef i64 _open_held_rows(self, HeldRows held) except -1
    @cython.locals(wanted=i64)
    cdef CacheQuery _page(self, CacheQuery query, i64 place)
    cdef int _start_miss(self, i64 place, i64 count) except -1
    @cython.locals(is_from_top=bint)
    cdef object _prefix_fetch(self, CacheQuery query, i64 rows, i64 count)
