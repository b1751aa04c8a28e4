cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.questions.results cimport write_object
from follower.reads.misses cimport Miss, Reads
from follower.walks.rounds.steps cimport Step, StepPart
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 COUNT, EDGE, OBJECT, ROW_AT, ROW_FLOOR, ROW_ID, ROW_SEEN, ROW_SIZE, ROW_VALUE, SEQUENCE_BYTES
cdef i64 WORK_OF_LIST, WORK_OF_MISS, HEAD, LOOKUP, _MAX_MISSES, _MAX_AWAITED_ROWS, _ROWS_PER_OBJECT, _PREFETCHED


@cython.final
cdef class WalkMiss(Miss):
    cdef Step step
    cdef object scan
    cdef i64 source, rows, place
    cdef bint is_blocking


@cython.final
cdef class WalkReader:
    cdef Reads reads
    cdef ReadArguments read
    cdef Entry view
    cdef CacheQuery query
    cdef Writer objects, sequences
    cdef list misses
    cdef bytearray _prefetched_ids
    cdef Entries _entries
    cdef HotKeys _hot
    cdef i64 work, held_bytes, _max_bytes, _awaited_rows
    cdef bint wants_sequences, is_degraded, used_cache, is_full

    cdef int begin_call(self, ReadArguments read, i64 max_bytes) except -1
    cdef int begin_walk(self) except -1
    cdef int aim(self, CacheQuery query, Step step, i64 source) except -1
    @cython.locals(source=i64, count=i64)
    cdef int _prefetch(self, Step step, i64 start) except -1
    @cython.locals(min_sequence=i64)
    cdef bint open_list(self, Step step, i64 source) except -1
    cdef int note_hit(self) except -1
    cdef int _note_sequence(self, i64 slot, i64 sequence) except -1
    @cython.locals(miss=WalkMiss)
    cdef WalkMiss new_miss(self, Step step, i64 source)
    cdef int start(self, WalkMiss miss) except -1
    cdef list take_misses(self)
    cdef Entry outcome(self, WalkMiss miss)
    @cython.locals(index=i64, at=i64)
    cdef object take_part(self, StepPart part)
    cdef object look(self, Step step, i64 source)
    cdef int _load_look(self, CacheQuery query, Step step, i64 source) except -1
    @cython.locals(start=i64)
    cdef int take_look(self, Step step, i64 source, CacheQuery query, Entry entry) except -1
    cdef int _take_answer(self, Step step, i64 source, StepPart part) except -1
    cdef int _end_object(self, Step step, i64 source, i64 object_type, i64 start) except -1
