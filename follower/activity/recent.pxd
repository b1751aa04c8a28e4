cimport cython

from follower.activity.samples cimport Samples
from follower.questions.arguments cimport ReadArguments
from follower.questions.question cimport Question
from tao.native.memory cimport i64

cdef i64 _MAX_PICKS


@cython.final
cdef class Activity:
    cdef readonly Samples reads, writes, misses, time_us
    cdef readonly double since
    cdef double _began
    cdef i64 reads_to_skip

    @cython.locals(weight=i64)
    cdef int count_hit(self, ReadArguments read, object caller) except -1
    cdef int count_read_time(self, ReadArguments read, double took_s, object caller) except -1
    cdef int count_read(self, ReadArguments read, double took_s, object caller) except -1
    cdef int count_misses(self, list keys, object caller) except -1
    cpdef int count_writes(self, list writes, double took_s, object caller) except -1
    cdef int count_other(self, str method, object args, bint is_write, double took_s, object caller) except -1
    @cython.locals(weight=i64)
    cdef int _sample(self, Samples samples, i64 amount, object items, i64 count, object caller) except -1
    @cython.locals(picks=i64, offset=i64, pick=i64, index=i64, share=i64)
    cdef int _share(self, Samples samples, i64 weight, object items, i64 count, object caller) except -1
    @cython.locals(question=Question)
    cdef int _add_question(self, Samples samples, i64 weight, ReadArguments read, i64 index, object caller) except -1
