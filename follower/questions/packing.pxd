cimport cython

from follower.questions.question cimport Question
from tao.cache.format.entry cimport Entry
from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer

cdef i64 HEAD, LOOKUP, OBJECTS, ANSWER_HEAD_BYTES, _HIDDEN, _WITH_DATA, _HAS_AFTER


@cython.locals(flags=i64, place=i64)
cpdef int pack_question(i64 form, CacheQuery query, Writer questions, Writer details) except -1
@cython.locals(query=CacheQuery, flags=i64)
cpdef int unpack_question(bytearray buffer, i64 at, i64 details_at, Question question) except -1
@cython.locals(place=i64)
cdef int _unpack_details(bytearray buffer, i64 at, CacheQuery query) except -1
@cython.locals(start=i64, was_compact=bint, is_done=bint)
cpdef bint pack_answer(Question question, Entry entry, Writer writer, bint compact) except -1
cpdef i64 begin_answer(Writer writer, i64 sequence, i64 object_type) except -1
cpdef int end_answer(Writer writer, i64 start, bint is_written) except -1
cpdef i64 answer_size(bytearray answers, i64 at) except? -1
cpdef i64 answer_sequence(bytearray answers, i64 at) except? -1
cpdef i64 answer_object_type(bytearray answers, i64 at) except? -1
