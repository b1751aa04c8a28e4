cimport cython

from follower.walks.rounds.reader cimport WalkMiss, WalkReader
from follower.walks.rounds.scans cimport Scan
from follower.walks.rounds.steps cimport Step, StepPart
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.links.other_shards cimport OtherShard

cdef i64 FINISHED, OBJECT, UNFINISHED, WORK_OF_LIST, _UNTIMED_WORK, _MAX_SPARE
cdef double TURN_S
cdef list _NO_MISSES


@cython.final
cdef class Round:
    cdef list steps, _parts, _spare_parts, _spare_scans, _ready, _awaited
    cdef dict _by_shard
    cdef WalkReader _reader
    cdef i64 calls, _cut, _run, _source, _answered, _collected, _look_at
    cdef double _deadline, _turn_ends
    cdef bint _is_step_open

    cdef int begin_turn(self, double deadline) except -1
    cdef int begin(self, list steps) except -1
    @cython.locals(part=StepPart)
    cdef object advance(self)
    cdef object rest(self)
    @cython.locals(now=double)
    cdef bint _is_turn_over(self) except -1
    @cython.locals(part=StepPart, place=i64)
    cdef int _cut_some(self, Step step) except -1
    @cython.locals(part=StepPart)
    cdef StepPart _part_for(self, OtherShard shard)
    @cython.locals(part=StepPart, scan=Scan)
    cdef int _run_some(self, Step step) except -1
    cdef int _run_scan(self, Scan scan) except -1
    @cython.locals(scan=Scan)
    cdef object _collect(self, WalkMiss miss)
    @cython.locals(part=StepPart)
    cdef int _end(self) except -1
