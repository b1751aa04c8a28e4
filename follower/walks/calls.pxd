cimport cython

from follower.questions.arguments cimport ReadArguments
from follower.questions.loading.walks cimport PathPlan, PlanLoader
from follower.questions.packing cimport begin_answer, end_answer
from follower.reads.misses cimport Reads
from follower.reads.parts cimport ReadPart, new_part
from follower.reads.splitting cimport SplitRead
from follower.walks.replies cimport RowWriter
from follower.walks.rounds.reader cimport WalkReader
from follower.walks.rounds.running cimport Round
from follower.walks.rounds.steps cimport Scratch, Step
from follower.walks.walking cimport Walker
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 OBJECTS, I64, LIST, STRUCT, _SMALL_BYTES, _SMALL_SCRATCH, _MAX_SPARE, _BYTES_AT_ONE_GO
cdef list _NO_STEPS

cdef class WalkCall


@cython.final
cdef class Walks:
    cdef readonly i64 answered, edges, abandoned, held_bytes
    cdef i64 max_edges, max_held_bytes
    cdef Reads reads
    cdef PlanLoader loader
    cdef list spare

    @cython.locals(call=WalkCall)
    cpdef WalkCall start(self, ReadArguments read, Writer reply, i64 max_bytes, double deadline)


@cython.final
cdef class WalkCall:
    cdef Walks _walks
    cdef WalkReader _reader
    cdef Scratch _scratch
    cdef Round _round
    cdef Walker _walker
    cdef RowWriter _rows
    cdef ReadArguments _read
    cdef Writer _reply, _out
    cdef ReadPart _walked
    cdef SplitRead _others
    cdef object _has_caller_gone, _rounds
    cdef list _costs
    cdef i64 _max_bytes, _counted_bytes, _request_bytes, _most_bytes, _answer_at, _done
    cdef double _deadline, _round_began
    cdef bint _has_waited, _has_rested, _is_path

    cdef int begin(self, ReadArguments read, Writer reply, i64 max_bytes, double deadline) except -1
    @cython.locals(index=i64)
    cdef list _plans(self)
    cpdef object advance(self)
    cdef object _go_on(self)
    cdef int _check_going(self) except -1
    @cython.locals(step=Step)
    cdef int _begin_round(self, list steps) except -1
    @cython.locals(step=Step, lists=i64, missed=i64, edges=i64)
    cdef int _end_round(self, list steps) except -1
    cdef int _begin_walk(self, bint explains) except -1
    cdef int _write_path(self, list path) except -1
    cdef int _end_walk(self, i64 previous_id) except -1
    cdef int _check_size(self) except -1
    cdef list _steps_of_part(self)
    @cython.locals(size=i64)
    cdef bint _copy_some(self, Writer written) except -1
    cdef bint _pack_some(self, Step step) except -1
    @cython.locals(is_small=bint)
    cdef object _end(self)
