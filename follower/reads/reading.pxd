cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.reads.misses cimport Reads
from follower.questions.question cimport Question
from tao.cache.entries cimport Entries
from tao.cache.fill cimport Filled
from tao.concurrency.promises cimport Promise
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 _GROUP_WEIGHT, _ROUNDS, _LARGE_REPLY_BYTES, _RESERVED_BYTES, _JOINED_BYTES_PER_STEP, OBJECTS


@cython.final
cdef class OpenQuestion:
    cdef readonly Question question
    cdef readonly Promise pending
    cdef readonly bint is_check
    cdef public Entry from_replica
    cdef Writer writer
    cdef Entry filled
    cdef bint is_counted
    cdef i64 rounds


@cython.final
cdef class PendingRead:
    cdef Reads _reads
    cdef Entries _entries
    cdef HotKeys _hot
    cdef ReadArguments _read
    cdef Writer _reply
    cdef Entry _view
    cdef Question _question
    cdef double _deadline
    cdef i64 _max_bytes, _size, _asked, _group_weight, _collected, _joined
    cdef bint _used_cache, _is_unconfirmed, _is_dated
    cdef list _group, _misses, _awaited

    @cython.locals(turn_ends=double, is_stale=bint)
    cpdef object advance(self)
    cdef object _rest(self)
    cdef Question _next_question(self)
    cdef bint _is_group_full(self) except -1
    cdef int _ask(self) except -1
    @cython.locals(stop_at=i64, asked=OpenQuestion)
    cdef int _join_group(self) except -1
    cdef bint _answer_from_cache(self, OpenQuestion asked) except -1
    cdef bint _write(self, OpenQuestion asked, Entry entry, bint is_hit) except -1
    cdef object _fetch_misses(self)
    @cython.locals(is_cached=bint)
    cdef int _start_fetch(self, OpenQuestion miss) except -1
    cdef int _collect(self, OpenQuestion miss) except -1
    @cython.locals(filled=Filled)
    cdef Entry _outcome(self, OpenQuestion miss)
