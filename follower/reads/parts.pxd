cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.questions.packing cimport answer_size, pack_question
from tao.cache.query cimport CacheQuery
from tao.concurrency.promises cimport Promise
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.other_shards cimport OtherShard, PartCall
from tao.wire.codec.writer cimport Writer

cdef i64 ANSWER_HEAD_BYTES, STRING, STRUCT, _KEPT_BYTES, _MAX_SPARE


@cython.final
cdef class ReadPart:
    cdef OtherShard shard
    cdef PartCall call
    cdef i64 count, _questions_at, _at, _position, _next
    cdef bytearray answers, _indexes
    cdef Writer own_answers, _args, _details

    cdef int begin(self, OtherShard shard) except -1
    cdef int add(self, i64 index, i64 form, CacheQuery query) except -1
    cdef i64 index(self, i64 position) except -1
    cdef Promise send(self, ReadArguments read, double deadline)
    @cython.locals(args=Writer)
    cdef int _end_request(self, ReadArguments read) except -1
    cdef bint take_reply(self) except -1
    cdef i64 answer_at(self, i64 position) except -1
    cdef i64 next_answer(self) except -1
    cdef int give_back(self, list spare) except -1


@cython.locals(part=ReadPart)
cpdef ReadPart new_part(list spare, OtherShard shard)
