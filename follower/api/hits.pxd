cimport cython

from follower.access.grants cimport Grant
from follower.activity.recent cimport Activity
from follower.api.call_table cimport CallTable, KnownCall
from follower.questions.arguments cimport ReadArguments
from follower.questions.question cimport Question
from follower.questions.packing cimport pack_answer
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser
from tao.wire.splitter cimport Splitter
from tao.wire.codec.writer cimport Writer

cdef i64 _MAX_REQUEST, _MAX_WORK, _MAX_SPARE, _MAX_FIELDS_BYTES, _WORK_OF_QUERY, _WORK_OF_ID, _CALL, _REPLY, SAMPLE_EVERY
cdef double _CURRENT_FOR_S


@cython.final
cdef class Hits:
    cdef public object is_current
    cdef readonly i64 answered, work, counted
    cdef readonly CallTable table
    cdef list _spare
    cdef bint _is_current_this_turn
    cdef Entries _entries
    cdef HotKeys _hot
    cdef Activity _activity
    cdef object _cache, _limits, _stats
    cdef ReadArguments _read
    cdef Entry _entry
    cdef i64 _max_message, _until_sample
    cdef double _hot_reads_per_s, _current_until

    cpdef int begin_turn(self) except -1
    cpdef ReadArguments borrow(self)
    cdef int give_back(self, ReadArguments read) except -1
    @cython.locals(call=KnownCall, began=double, took_s=double, is_sample=bint, is_answered=bint)
    cpdef bint answer(self, Splitter splitter, Writer out, Grant grant, object caller, dict busy) except -1
    @cython.locals(call=KnownCall)
    cdef KnownCall _open(self, Splitter splitter, Grant grant)
    @cython.locals(index=i64, hits=i64, is_done=bint)
    cdef bint _write_reply(self, KnownCall call, Splitter splitter, Writer out, dict busy) except -1
    @cython.locals(now=double)
    cdef bint _is_current(self) except -1
