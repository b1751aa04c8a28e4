cimport cython

from follower.access.grants cimport Grant
from follower.questions.arguments cimport ReadArguments
from follower.questions.packing cimport answer_object_type, answer_sequence, answer_size
from follower.questions.question cimport Question
from follower.reads.misses cimport Reads
from follower.reads.parts cimport ReadPart, new_part
from follower.reads.reading cimport PendingRead
from tao.cache.query cimport CacheQuery
from tao.model.keys cimport slot_of_id
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.other_shards cimport OtherShard
from tao.wire.codec.writer cimport Writer

cdef i64 ANSWER_HEAD_BYTES, AS_WALK, OBJECTS, _QUESTIONS_PER_STEP, _BYTES_PER_STEP
cdef double TURN_S


@cython.locals(index=i64)
cpdef object start_read(Reads reads, ReadArguments read, Writer reply, i64 max_bytes, double deadline)
cdef OtherShard _shard_for(Reads reads, ReadArguments read)


@cython.final
cdef class SplitRead:
    cdef Reads _reads
    cdef ReadArguments _read
    cdef Writer _reply
    cdef PendingRead _own
    cdef ReadPart _walked
    cdef double _deadline
    cdef i64 _max_bytes, _spliced, _size
    cdef bint _is_degraded
    cdef dict _parts
    cdef list _owners, _unfinished
    cdef bytearray _ids

    cdef int add_walks(self, ReadPart walked, bint is_degraded) except -1
    @cython.locals(turn_ends=double)
    cpdef object advance(self)
    @cython.locals(part=ReadPart)
    cdef int _end(self) except -1
    @cython.locals(question=Question, query=CacheQuery, part=ReadPart, start=i64, index=i64)
    cdef bint _cut_some(self) except -1
    @cython.locals(part=ReadPart)
    cdef int _send_parts(self) except -1
    @cython.locals(slots=bytearray, index=i64)
    cdef bytes _slots(self)
    cdef object _finish(self, ReadPart part)
    @cython.locals(part=ReadPart, answers=bytearray, at=i64, stop_at=i64)
    cdef bint _splice_some(self) except -1
    @cython.locals(grant=Grant)
    cdef int _accept(self, i64 id_, bytearray answers, i64 at) except -1
