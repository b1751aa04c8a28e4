cimport cython

from follower.access.grants cimport Grant
from follower.access.tally cimport NamespaceTally
from follower.questions.question cimport Question
from follower.questions.freshness cimport RequiredFreshness
from follower.questions.loading.questions cimport QuestionLoader
from tao.cache.contents.answers cimport Answers
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.freshness.witness cimport Witness
from tao.cache.hot cimport HotKeys
from tao.cache.query cimport CacheQuery
from tao.cache.tables.partitions cimport Partitions
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser
from tao.wire.codec.writer cimport Writer

cdef int MULTI_GET_COUNT, GET_ASSOCS, READ_BATCH, READ_ATOMIC, PEER_READ, LIST, STRING, STRUCT
cdef i64 HEAD, OBJECTS, QUESTION_BYTES, _TICKETS_PER_STEP


@cython.final
cdef class ReadArguments:
    cdef readonly Parser parser
    cdef readonly int call
    cdef readonly Question question
    cdef Entry view
    cdef readonly i64 count, cost, tickets_left, walk_count
    cdef i64 walk_steps
    cdef bint wants_sequences
    cdef object has_caller_gone
    cdef QuestionLoader _loader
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
    cdef i64 _max_batch, _max_page_bytes, _args, _tickets, _answers_at

    cpdef int open(self, int call, i64 args, Grant grant) except -1
    @cython.locals(index=i64, to_ids=i64, block=i64)
    cdef int _open_queries(self, i64 queries) except -1
    cdef int _open_part(self, i64 request) except -1
    cdef int _open_walks(self) except -1
    cdef int _watch(self, i64 part_of_field) except -1
    cdef int _open_freshness(self, i64 field_id) except -1
    @cython.locals(stop=i64)
    cpdef bint take_tickets(self) except -1
    cpdef Question new_question(self)
    cpdef int load(self, i64 index, Question question) except -1
    cdef i64 query_at(self, i64 index) except -1
    cdef bint is_walk(self, i64 index) except -1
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
