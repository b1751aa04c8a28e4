cimport cython

from tao.cache.format.entry cimport Entry
from tao.concurrency.batching cimport Item
from tao.concurrency.promises cimport Promise
from tao.native.memory cimport i64


@cython.final
cdef class Fill(Item):
    cdef i64 check_clock
    cdef readonly object fetch
    cdef readonly i64 space, id, slot, trusted_at
    cdef readonly double began
    cdef readonly list changes
    cdef public bint spoiled
    cdef public i64 attempt
    cdef readonly Promise ended


@cython.final
cdef class Filled:
    cdef readonly Entry entry
    cdef readonly object fetch, snapshot
    cdef readonly bint authoritative
