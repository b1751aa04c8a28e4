cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.questions.question cimport Question
from tao.cache.fill cimport Filled
from tao.cache.store cimport Cache
from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.concurrency.promises cimport Promise
from tao.model.fetches cimport is_long
from tao.model.keys cimport slot_of_id
from tao.routing.links.other_shards cimport OtherShard, OtherShards
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 OBJECTS, _ROUNDS, _MAX_MISSED_KEYS


cdef class Miss:
    cdef readonly Question question
    cdef readonly Promise pending
    cdef readonly bint is_check
    cdef public Entry from_replica
    cdef Entry filled
    cdef object first_fetch
    cdef bint is_degraded
    cdef i64 rounds


@cython.final
cdef class Reads:
    cdef public i64 misses, unconfirmed, passed_on
    cdef bint is_turn_spent
    cdef Entry _answer_view
    cdef list spare_parts
    cdef bytearray _seen
    cdef OtherShards _other_shards
    cdef readonly Cache cache
    cdef readonly object fills, is_current, types
    cdef object _stale
    cdef dict _checks
    cdef double _check_wait_s, _check_failed_at

    @cython.locals(others=OtherShards)
    cdef bint may_pass_on(self, ReadArguments read) except -1
    cdef OtherShard shard_for(self, ReadArguments read, CacheQuery query)
    cdef int set_floors(self, ReadArguments read, CacheQuery query) except -1
    cdef int note_answer(self, i64 slot, i64 sequence) except -1
    cdef int note_miss(self, ReadArguments read, CacheQuery query) except -1
    @cython.locals(is_cached=bint)
    cdef int start_fetch(self, Miss miss, ReadArguments read) except -1
    cdef object _fetch_for(self, Miss miss, Entry entry)
    @cython.locals(filled=Filled, entry=Entry)
    cdef Entry outcome(self, Miss miss, ReadArguments read)
    cpdef object wait(self, list misses, ReadArguments read, double deadline)
