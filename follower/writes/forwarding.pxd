cimport cython

from follower.writes.pending cimport PendingWrites
from tao.concurrency.promises cimport Promise, resolved
from tao.native cimport memory
from tao.native.memory cimport i64
from tao.routing.forwarder cimport Forwarder

cdef i64 _AT_ONE_GO, CALL_ID_BYTES, MAY_GO_UNLOGGED, RESENT


@cython.final
cdef class Writes:
    cdef Forwarder _forwarder
    cdef object _watcher, _request_ids, _gate, _limits, _view
    cdef bytearray _last_id
    cdef i64 _ids_made
    cdef bint _all_keep_logs

    cpdef object inverses(self)
    cpdef bint is_transaction(self, PendingWrites call) except -1
    cdef bint _classify(self, PendingWrites call, bint is_alone) except -1
    cpdef bytes new_call_id(self)
    @cython.locals(call=PendingWrites, size=i64, is_new=bint)
    cpdef Promise apply(self, list calls)
    @cython.locals(now=double, flags=i64, call_id=bytes)
    cdef int _begin(self, PendingWrites call) except -1
    @cython.locals(call=PendingWrites, deadline=double, has_pop=bint, delivered=Promise)
    cdef Promise _send(self, list calls)
    cdef bint _have_logs(self) except -1
