cimport cython

from follower.questions.arguments cimport ReadArguments
from tao.cache.store cimport Cache
from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.model.keys cimport slot_of_id
from tao.routing.links.other_shards cimport OtherShard, OtherShards
from tao.native cimport memory
from tao.native.memory cimport i64


@cython.final
cdef class Reads:
    cdef public i64 misses, unconfirmed, passed_on
    cdef bint is_turn_spent
    cdef Entry answer_view
    cdef list spare_parts
    cdef bytearray _seen
    cdef OtherShards _other_shards
    cdef readonly Cache cache
    cdef readonly object fills, is_current
    cdef object _types, _stale
    cdef dict _checks
    cdef double _check_wait_s, _check_failed_at

    @cython.locals(others=OtherShards)
    cdef bint may_pass_on(self, ReadArguments read) except -1
    cdef OtherShard shard_for(self, ReadArguments read, CacheQuery query)
    cdef int set_floors(self, ReadArguments read, CacheQuery query) except -1
    cdef int note_answer(self, i64 id_, i64 sequence) except -1
    cpdef object wait(self, list misses, ReadArguments read, double deadline)
