cimport cython

from follower.access.grants cimport Grant
from follower.questions.combination cimport Combination
from follower.questions.packing cimport unpack_question
from follower.questions.question cimport Question
from tao.cache.query cimport CacheQuery
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser

cdef int AS_FLAG, AS_EDGE_ID, AS_DATA, AS_ID_LIST, AS_ID_SET, AS_COUNT, AS_ASSOC_COUNT, AS_EDGES, AS_RESULT, AS_WALK
cdef int IS_ASSOC, GET_ASSOC, GET_ASSOC_DATA, LIST_ASSOC, LIST_ASSOC_BY_RANK
cdef int GET_ASSOC_COUNT, FILTER_ASSOC, MULTI_GET_COUNT, GET_ASSOCS, READ_BATCH, PEER_READ
cdef i64 BY_RANK, HEAD, HIGHEST, LOOKUP, LOWEST, NEWEST_FIRST, PAGE, OBJECTS
cdef i64 QUESTION_BYTES, COMBINATION_CURSOR, INTERSECTION_CURSOR


@cython.final
cdef class QuestionLoader:
    cdef Parser _parser
    cdef Grant _grant
    cdef object _limits
    cdef int _call
    cdef i64 _max_limit, _max_batch, _args, _cursor_end

    cdef int open(self, int call, i64 args, Grant grant) except -1
    cdef i64 size_of(self, str name, i64 container) except -1
    cdef inline i64 _allow(self, i64 space) except? -1
    cdef int load(self, i64 index, Question question) except -1
    cdef int _load_key(self, CacheQuery query, i64 kind, i64 block) except -1
    @cython.locals(index=i64)
    cdef int _load_ids(self, CacheQuery query, i64 to_ids) except -1
    cdef int _load_lookup(self, CacheQuery query, i64 block, bint with_data) except -1
    cdef int _load_basic_page(self, CacheQuery query, i64 args) except -1
    cdef inline int _check_page(self, i64 offset, i64 limit) except -1
    cdef int _load_query(self, i64 choice, Question question) except -1
    @cython.locals(space=i64)
    cdef object _load_start_of_walk(self, CacheQuery query, i64 choice)
    @cython.locals(by_rank=bint)
    cdef int _load_page(self, CacheQuery query, i64 block) except -1
    cdef int _load_intersection(self, Combination combination, i64 block) except -1
    @cython.locals(field_id=i64, index=i64, named=i64)
    cdef int _load_combination(self, Combination combination, i64 block) except -1
    cdef int _start(self, Combination combination, i64 block, i64 cursor_field, i64 kind) except -1
    cdef int _open_cursor(self, i64 cursor, i64 kind, i64 parts) except -1
    cdef i64 _from_cursor(self, i64 parts_from_end) except? -1
