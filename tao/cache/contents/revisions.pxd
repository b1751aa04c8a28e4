cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.format.rows cimport Rows, RowsBuilder
from tao.native.memory cimport i64

cdef i64 DATA_NOT_LOADED, HIDDEN, SMALL_DATA, _REMOVAL
cdef int FLAGS, SEQ, TIME

cpdef Entry changed_object(Entry entry, object change)
@cython.locals(written=Rows, builder=RowsBuilder, touched=dict, index=i64, at=i64, stop=i64, source=i64)
cpdef Entry changed_list(Entry entry, object change, i64 max_prefix)
@cython.locals(index=i64, at=i64, position=i64, has_place=bint, edit=tuple)
cdef set _revise_prefix(RowsBuilder builder, Entry entry, Rows written, dict touched, i64 most)
cdef list _indexes(Rows rows, dict to_ids, i64 start, i64 stop)
@cython.locals(longer=Entry, builder=RowsBuilder)
cpdef Entry joined(Entry new, Entry old, object bounds)
@cython.locals(source=Entry, rows=Rows, prefix=Rows, index=i64, other=i64, at=i64)
cdef int _add_prefix_with_data(RowsBuilder builder, Entry entry, list sources) except -1
@cython.locals(index=i64, at=i64)
cdef int _add_points(RowsBuilder builder, Entry entry, set left_out) except -1
cdef list _add_pages(RowsBuilder builder, Entry entry, list signatures)
@cython.locals(builder=RowsBuilder, header=Entry, prefix=i64, points=i64)
cpdef Entry trimmed(Entry entry, object bounds)
cdef bint _may_stay_whole(Entry entry, object bounds) except -1
@cython.locals(builder=RowsBuilder)
cdef Entry _without_large_data(Entry entry, i64 stop)
