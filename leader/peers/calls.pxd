cimport cython

from leader.peers.fetches cimport PeerFetches
from tao.concurrency.promises cimport Promise
from tao.routing.operations cimport unpack_run


@cython.final
cdef class LeaderCalls:
    cdef object _router, _watcher
    cdef double _timeout_s
    cdef PeerFetches _fetches

    @cython.locals(answered=Promise)
    cdef Promise _submit(self, object request, list operations)
    cdef bint _is_behind(self, object envelope) except -1
    cdef object _leader(self, object envelope)
    cdef object _leader_for_writes(self, object envelope)
