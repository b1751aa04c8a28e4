cimport cython

from follower.access.grants cimport Grant
from follower.reads.arguments cimport ReadArguments
from follower.reads.questions cimport Question
from tao.cache.entries cimport Entries
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.wire.codec.parser cimport Parser, Plan
from tao.wire.splitter cimport Splitter
from tao.wire.codec.writer cimport Writer

cdef i64 _MAX_REQUEST, _MAX_WORK, _MAX_FIELDS_BYTES, _WORK_OF_QUERY, _WORK_OF_ID, _CALL, _REPLY, SAMPLE_EVERY
cdef double _CURRENT_FOR_S
cdef bytes SERVICE_PREFIX


@cython.final
cdef class NamedRead:
    cdef readonly bytes name
    cdef int call
    cdef Plan plan
    cdef NamedRead of_same_size
    cdef readonly i64 hits


@cython.final
cdef class Hits:
    cdef public object is_current
    cdef readonly i64 answered, work, counted
    cdef list _routes, _by_name_size
    cdef bint _is_current_this_turn
    cdef Entries _entries
    cdef HotKeys _hot
    cdef object _limits, _stats
    cdef ReadArguments _read
    cdef Question _question
    cdef Entry _entry
    cdef i64 _max_message, _until_sample
    cdef double _hot_reads_per_s, _current_until

    cpdef int begin_turn(self) except -1
    cdef int _add_route(self, NamedRead route) except -1
    cpdef ReadArguments new_read(self, Parser parser)
    @cython.locals(route=NamedRead, began=double, is_sample=bint, is_answered=bint)
    cpdef bint answer(self, Splitter splitter, Writer out, Grant grant, dict busy) except -1
    @cython.locals(route=NamedRead)
    cdef NamedRead _open(self, Splitter splitter, Grant grant)
    @cython.locals(route=NamedRead)
    cdef NamedRead _route(self, bytearray buffer, i64 at, i64 size)
    @cython.locals(index=i64, hits=i64, is_done=bint)
    cdef bint _write_reply(self, NamedRead route, Splitter splitter, Writer out, dict busy) except -1
    @cython.locals(now=double)
    cdef bint _is_current(self) except -1
