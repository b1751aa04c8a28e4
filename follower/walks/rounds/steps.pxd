cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.walks.rounds.tables cimport IdGroups, IdTable
from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.other_shards cimport OtherShard, PartCall
from tao.wire.codec.writer cimport Writer

cdef i64 OBJECT, ROW_GROUP, ROW_ID, HIGHEST, LOOKUP, LOWEST, STRING, STRUCT, _NONE

cdef class StepPart


@cython.final
cdef class Step:
    cdef readonly IdGroups sources, found
    cdef readonly i64 kind, space, edges, missed, hop
    cdef i64 group_count, limit, high, low, longest, wanted, depth, after_time, after_id, to_id, max_edges
    cdef i64 prefetched
    cdef bint is_each, _has_lookup
    cdef IdTable keep, drop
    cdef object of_walk
    cdef list parts
    cdef bytearray owners
    cdef CacheQuery _lookup

    cdef int begin(self, i64 kind, i64 space, IdGroups sources, i64 group_count) except -1
    cdef i64 group_of(self, i64 source) except -1
    @cython.locals(part=StepPart)
    cdef StepPart part_of(self, i64 source)
    cdef int spend(self, i64 edges) except -1
    cdef int check_budget(self, i64 edges) except -1
    cdef bint passes(self, i64 id_) except -1
    cdef bint looks_up(self) noexcept
    cdef CacheQuery shared_lookup(self)
    @cython.locals(row=i64)
    cdef int load_lookup(self, CacheQuery query) except -1
    @cython.locals(done=i64)
    cdef int pack(self, Writer writer, IdGroups sources) except -1


@cython.final
cdef class Scratch:
    cdef i64 edges_left, _steps_lent, _tables_lent, _groups_lent
    cdef list _steps, _tables, _groups

    cdef int begin(self, i64 max_edges) except -1
    cdef i64 size(self) except -1
    @cython.locals(step=Step)
    cdef Step step(self, i64 kind, i64 space, IdGroups sources, i64 group_count)
    @cython.locals(table=IdTable)
    cdef IdTable table(self)
    @cython.locals(groups=IdGroups)
    cdef IdGroups groups(self)
    cdef IdGroups one_id(self, i64 id_)
    cdef list unpack_steps(self, bytearray buffer, i64 at, i64 end)
    cdef i64 _unpack_hop(self, Step step, bytearray buffer, i64 at) except -1
    @cython.locals(index=i64)
    cdef IdTable _unpack_ids(self, bytearray buffer, i64 at)


@cython.final
cdef class StepPart:
    cdef IdGroups sources, found
    cdef OtherShard shard
    cdef PartCall call
    cdef bytearray answers
    cdef i64 place, sequences_at, sequences_size, objects_at, last_group, taken, _at, _opened, _steps_at
    cdef Writer _args
    cdef list _steps

    cdef int begin(self, OtherShard shard, i64 place) except -1
    cdef int add_source(self, Step step, i64 source, i64 floor, i64 seen) except -1
    cdef int end_step(self, Step step) except -1
    @cython.locals(args=Writer)
    cdef int send(self, ReadArguments read, double deadline) except -1
    @cython.locals(answers=bytearray)
    cdef bint take_reply(self) except -1
    cdef object open_step(self, Step step)
    cdef int end(self) except -1


@cython.locals(row=i64)
cdef object _pack_ids(Writer writer, IdTable ids)
