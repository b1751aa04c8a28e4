from tao.native.memory cimport i64

cpdef int check_edge_write(object write, object limits) except -1
cpdef int check_object_write(object write) except -1
cpdef int check_size(i64 size, object limits) except -1
cdef int _check_version(object if_version) except -1
