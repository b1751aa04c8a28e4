cimport cython

from follower.access.grants cimport Grant
from follower.access.tally cimport NamespaceTally
from follower.questions.combination cimport Combination
from follower.questions.question cimport Question
from follower.questions.freshness cimport RequiredFreshness
from follower.questions.packing cimport unpack_question
from tao.cache.contents.answers cimport Answers
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.freshness.witness cimport Witness
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.cache.tables.partitions cimport Partitions
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser
from tao.wire.codec.writer cimport Writer

cdef int AS_FLAG, AS_EDGE_ID, AS_DATA, AS_ID_LIST, AS_ID_SET, AS_COUNT, AS_ASSOC_COUNT, AS_EDGES, AS_RESULT
cdef int IS_ASSOC, GET_ASSOC, GET_ASSOC_DATA, LIST_ASSOC, LIST_ASSOC_BY_RANK, GET_ASSOC_TIME_RANGE
cdef int GET_ASSOC_COUNT, FILTER_ASSOC, MULTI_GET_COUNT, GET_ASSOCS, READ_BATCH, READ_ATOMIC, PEER_READ, LIST, STRING, STRUCT
cdef i64 BY_RANK, HEAD, HIGHEST, LOOKUP, LOWEST, NEWEST_FIRST, PAGE, OBJECTS, _TICKETS_PER_STEP
cdef i64 QUESTION_BYTES, COMBINATION_CURSOR, INTERSECTION_CURSOR


@cython.final
cdef class ReadArguments:
    cdef readonly Parser parser
    cdef readonly int call
    cdef readonly Question question
    cdef Entry view
    cdef readonly i64 count, cost, tickets_left
    cdef readonly bint is_part, compact, wants_hot, wants_versions, gives_evidence
    cdef public bint is_watched
    cdef readonly Witness witness
    cdef readonly RequiredFreshness freshness
    cdef public i64 counted
    cdef public list missed
    cdef object _limits
    cdef Grant grant
    cdef Answers _answers
    cdef Entries _entries
    cdef Partitions _partitions
    cdef NamespaceTally tally
    cdef bint has_namespaces
    cdef HotKeys _hot
    cdef double _hot_reads_per_s
    cdef i64 _max_limit, _max_batch, _max_page_bytes, _args, _cursor_end, _tickets, _answers_at

    cpdef int open(self, int call, i64 args, Grant grant) except -1
    @cython.locals(index=i64, to_ids=i64, block=i64)
    cdef int _open_queries(self, i64 queries) except -1
    cdef int _open_part(self, i64 request) except -1
    cdef int _watch(self, i64 part_of_field) except -1
    cdef int _open_freshness(self, i64 field_id) except -1
    @cython.locals(stop=i64)
    cpdef bint take_tickets(self) except -1
    cdef i64 _size_of(self, str name, i64 container) except -1
    cdef inline i64 _allow(self, i64 space) except? -1
    cpdef Question new_question(self)
    cpdef int load(self, i64 index, Question question) except -1
    cdef int _load_key(self, CacheQuery query, i64 kind, i64 block) except -1
    @cython.locals(index=i64)
    cdef int _load_ids(self, CacheQuery query, i64 to_ids) except -1
    cdef int _load_lookup(self, CacheQuery query, i64 block, bint with_data) except -1
    cdef int _load_basic_page(self, CacheQuery query, i64 args) except -1
    cdef inline int _check_page(self, i64 offset, i64 limit) except -1
    cdef int _load_query(self, i64 choice, Question question) except -1
    @cython.locals(by_rank=bint)
    cdef int _load_page(self, CacheQuery query, i64 block) except -1
    cdef int _load_intersection(self, Combination combination, i64 block) except -1
    @cython.locals(field_id=i64, index=i64, named=i64)
    cdef int _load_combination(self, Combination combination, i64 block) except -1
    cdef int _start(self, Combination combination, i64 block, i64 cursor_field, i64 kind) except -1
    cdef int _open_cursor(self, i64 cursor, i64 kind, i64 parts) except -1
    cdef i64 _from_cursor(self, i64 parts_from_end) except? -1
    @cython.locals(index=i64, weight=i64)
    cpdef i64 weigh(self) except -1
    @cython.locals(index=i64)
    cpdef set keys(self)
    @cython.locals(min_sequence=i64)
    cpdef bint select(self, CacheQuery query, Entry entry) except -1
    cdef object token_namespace(self)
    cdef int accept(self, CacheQuery query, Entry entry, bint is_hit) except -1
    cpdef bint is_general(self) noexcept
    cpdef int begin_result(self, Writer writer) except -1
    cpdef int end_result(self, Writer writer, bint degraded) except -1
