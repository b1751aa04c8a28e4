cimport cython

from tao.concurrency.promises cimport Promise
from tao.routing.operations cimport Operation, pack_run
from tao.wire.channel cimport Channel


@cython.locals(each=Operation, last=double)
cdef double _last_deadline(list operations) except? -1
