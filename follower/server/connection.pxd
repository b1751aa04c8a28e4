cimport cython

from follower.access.grants cimport Grant
from follower.server.admission cimport Admission
from follower.api.hits cimport Hits
from follower.server.pipeline cimport Job, Pipeline
from follower.server.jobs cimport RunningJob
from follower.server.sockets.buffered cimport Socket
from follower.server.state cimport ServerState
from tao.native.memory cimport i64
from tao.wire.splitter cimport Splitter
from tao.wire.codec.writer cimport Writer

cdef int READABLE, WRITABLE
cdef i64 _READ_AHEAD, _FLUSH_BYTES, _UNTIMED_WORK


@cython.final
cdef class Connection:
    cdef readonly Socket socket
    cdef readonly Splitter splitter
    cdef readonly bint at_eof
    cdef Hits _hits
    cdef Writer _out
    cdef bytearray _incoming
    cdef ServerState _server
    cdef object _loop, _turn, _on_job_end
    cdef Admission _admission
    cdef Pipeline _pipeline
    cdef Grant _grant_for_hits
    cdef i64 _held_bytes, _running_bytes, _backdated_bytes
    cdef double _read_again_at, _backdated_to
    cdef bint _is_busy, _is_taking, _is_starting, _scheduled, _discarding, _stopping, _lingering, _in_order

    @cython.locals(was_blocked=bint)
    cpdef object on_events(self, int events)
    cdef int _receive(self) except -1
    cdef int _resume_soon(self) except -1
    @cython.locals(drained=bint, was_blocked=bint)
    cdef int _take_turn(self) except -1
    @cython.locals(work=i64, turn_ends=double, now=double)
    cdef bint _take_calls(self) except -1
    @cython.locals(counted=i64, in_line=bint, now=double, waiting_since=double)
    cdef i64 _take_call(self) except -1
    @cython.locals(reply=bytearray)
    cdef int _write_replies(self) except -1
    @cython.locals(now=double, turn_ends=double)
    cdef int _start_jobs(self) except -1
    cpdef object _end_job(self, Job job, list replies)
    cdef int _flush(self) except -1
    @cython.locals(held=i64, is_ending=bint)
    cdef int _settle(self, bint drained) except -1
    @cython.locals(size=i64)
    cdef int _count_running_bytes(self) except -1
