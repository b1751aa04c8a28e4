from follower.api.call_stats cimport CallStats
from follower.api.hits cimport Hits
from follower.server.sockets.pauses cimport PauseWatch
from tao.cache.store cimport Cache
from tao.native.memory cimport i64
from tao.wire.codec.writer cimport Writer


cdef class ServerState:
    cdef readonly Cache cache
    cdef readonly Hits hits
    cdef readonly CallStats stats
    cdef readonly PauseWatch pauses
    cdef readonly Writer outgoing, encoding
    cdef readonly bytearray incoming
    cdef readonly dict open, running
    cdef readonly object limits, access, limiter, hooks, refusals, ended
    cdef public object tls, handlers, poller, loop
    cdef readonly double timeout_s
    cdef readonly i64 max_message, sure_reply_size, max_running_bytes
    cdef public i64 general_calls, running_bytes, refused_writes
    cdef public bint draining, stopping
    cdef list _due
    cdef bint _is_due_soon

    cdef int call_soon(self, object turn) except -1
