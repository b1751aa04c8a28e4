cimport cython

from tao.native cimport memory
from tao.native.memory cimport i64


@cython.locals(width=int, size=i64, place=i64, at=i64, flags=i64, listed=list, data=dict)
cpdef object pack(object rows, bint with_large_data=*)
