cimport cython

from tao.cache.format.entry cimport Entry
from tao.cache.format.rows cimport Rows, RowsBuilder, absent, from_packed, to_packed
from tao.cache.query cimport CacheQuery
from tao.model.keys cimport is_object_key
from tao.native.memory cimport i64


@cython.locals(entry=Entry, builder=RowsBuilder, prefix=Rows, found=Rows, hidden=Rows, rows=Rows, query=CacheQuery)
cpdef Entry to_entry(object fetch, object snapshot, i64 trusted_at=*, double expires_at=*)
@cython.locals(query=CacheQuery)
cpdef object to_snapshot(Entry entry, object fetch, i64 as_of, double now)
