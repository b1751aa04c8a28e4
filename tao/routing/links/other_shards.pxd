cimport cython

from tao.concurrency.promises cimport Promise
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.peer_link cimport PeerLink
from tao.wire.codec.parser cimport Parser
from tao.wire.codec.writer cimport Writer


@cython.final
cdef class ShardNode(PeerLink):
    cdef public bint is_well
    cdef public list others
    cdef i64 _waiting
    cdef bint _is_watched, _is_probing, _has_heard
    cdef double _probe_at

    cdef int send(self, Writer args, double deadline, object on_result) except -1
    cdef int note_end(self, bint is_well) except -1


@cython.final
cdef class OtherShard:
    cdef list _tiers
    cdef i64 _turn

    @cython.locals(tier=list, offset=i64, node=ShardNode, second_best=ShardNode)
    cpdef ShardNode choose(self, list tried, bint must_be_well)


@cython.final
cdef class PartCall:
    cdef Promise ended
    cdef bytearray answers
    cdef bytes evidence
    cdef i64 answers_at
    cdef bint is_degraded
    cdef OtherShard _shard
    cdef Writer _args
    cdef double _deadline
    cdef list _tried

    cdef int send(self) except -1
    @cython.locals(node=ShardNode, is_final=bint)
    cpdef object _answered(self, object result)
    cdef bint _take(self, Parser parser) except -1


@cython.final
cdef class OtherShards:
    cdef readonly bint has_any
    cdef bytearray _lasts
    cdef list _shards
    cdef object _settings, _watcher, _connect, _made_from
    cdef dict _nodes

    @cython.locals(low=i64, high=i64, middle=i64)
    cpdef OtherShard of_slot(self, i64 slot)
