cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.questions.packing cimport answer_sequence, begin_answer, end_answer, pack_answer
from follower.questions.question cimport Question
from follower.reads.misses cimport Miss, Reads
from follower.reads.parts cimport ReadPart, new_part
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.concurrency.promises cimport Promise
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.other_shards cimport OtherShard
from tao.wire.codec.writer cimport Writer

cdef i64 _GROUP_WEIGHT, _STEPS_UNTIMED, _LARGE_REPLY_BYTES, _RESERVED_BYTES, _JOINED_BYTES_PER_STEP
cdef i64 ANSWER_HEAD_BYTES, AS_SELECTION, OBJECTS


@cython.final
cdef class OpenQuestion(Miss):
    cdef Writer writer
    cdef ReadPart part
    cdef bint is_counted, may_pass_on
    cdef i64 position


@cython.final
cdef class PendingRead:
    cdef Writer reply
    cdef bint is_degraded
    cdef Reads _reads
    cdef Entries _entries
    cdef HotKeys _hot
    cdef ReadArguments _read
    cdef ReadPart _part
    cdef Entry _view
    cdef Question _question
    cdef OpenQuestion _spare
    cdef double _deadline
    cdef i64 _max_bytes, _size, _count, _asked, _steps, _group_weight, _collected, _joined
    cdef bint _used_cache, _is_dated, _is_packed, _has_rested
    cdef list _group, _misses, _awaited

    @cython.locals(turn_ends=double, question=Question)
    cpdef object advance(self)
    cdef int _note_staleness(self) except -1
    cdef int _end(self) except -1
    cdef object _rest(self)
    cdef i64 _index(self) except -1
    cdef Question _next_question(self)
    cdef bint _is_group_full(self) except -1
    @cython.locals(question=Question, asked=OpenQuestion)
    cdef int _ask(self) except -1
    @cython.locals(stop_at=i64, asked=OpenQuestion)
    cdef int _join_group(self) except -1
    cdef bint _answer_from_cache(self, OpenQuestion asked) except -1
    cdef OtherShard _shard_for(self, OpenQuestion asked)
    @cython.locals(is_done=bint)
    cdef bint _write(self, OpenQuestion asked, Entry entry, bint is_hit) except -1
    cdef int _watch(self, CacheQuery query, Entry entry, bint is_hit) except -1
    cdef int _note_written(self, OpenQuestion asked, i64 before, bint is_done) except -1
    @cython.locals(miss=OpenQuestion, parts=dict, query=CacheQuery)
    cdef object _fetch_misses(self)
    @cython.locals(is_done=bint, entry=Entry)
    cdef int _collect(self, OpenQuestion miss) except -1
    @cython.locals(at=i64, before=i64, question=Question, is_done=bint)
    cdef bint _take_selection(self, OpenQuestion miss, ReadPart part) except -1
