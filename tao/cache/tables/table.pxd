cimport cython

from tao.cache.tables.partitions cimport Partition, Partitions
from tao.native cimport memory
from tao.native.memory cimport i64

cdef i64 _LINK, _NEWER, _OLDER, _NEXT_IN_BUCKET, _SPACE, _ID, _PAYLOAD
cdef i64 _PREVIOUS_PAGE, _FIRST_RECORD, _PAGE_BYTES, _MAX_SMALL, _START_BYTES, _LARGE_RECORD, _PAGE_OVERHEAD, _MIXER
cdef i64 _PARTITION_BITS, _PARTITION_MASK, _BUCKET_BYTES, _KEYS_PER_STEP


@cython.final
cdef class Table:
    cdef readonly Partitions partitions
    cdef readonly i64 length, evictions, at, space, id, partition_number
    cdef readonly bytearray buffer
    cdef list _pages
    cdef bytearray _no_page, _free_numbers, _last_by_size, _buckets, _ends
    cdef i64 _seed, _found, _free_count, _bucket_count, _round_size

    cpdef bint find(self, i64 space, i64 id_, bint is_use) except -1
    cpdef bint find_start(self, i64 space, i64 id_, bint is_use) except -1
    cpdef int open_whole(self) except -1
    cpdef int put(self, i64 space, i64 id_, bytearray payload, Partition partition) except -1
    cpdef int expect(self, i64 count) except -1
    cpdef int prefetch(self, i64 space, i64 id_) except -1
    @cython.locals(index=i64, payload=bytearray)
    cpdef int prefetch_many(self, i64 space, bytearray words, i64 count) except -1
    cdef inline i64 _prefetch_record(self, i64 record) except -1
    cdef inline int _prefetch_link(self, i64 record) except -1
    cpdef int put_new(self, i64 space, i64 id_, bytearray payload, Partition partition) except -1
    @cython.locals(size=i64, cost=i64)
    cdef int _put(self, i64 space, i64 id_, bytearray payload, Partition partition, i64 ceiling) except -1
    @cython.locals(buckets=i64)
    cdef bint _make_room(self, Partition partition, i64 cost, i64 ceiling) except -1
    cdef int _insert(self, i64 space, i64 id_, bytearray payload, i64 size, i64 cost, Partition partition) except -1
    cdef int _count_buckets(self, Partition partition) except -1
    cdef int _evict(self, Partition partition) except -1
    @cython.locals(each=Partition)
    cdef int _release_buckets(self) except -1
    cpdef bint evict_excess(self, i64 most) except -1
    cpdef int discard(self, i64 space, i64 id_) except -1
    cpdef int begin_walk(self, Partition partition) except -1
    cpdef bint walk_on(self, Partition partition) except -1
    @cython.locals(stop=i64, bucket=i64)
    cpdef tuple keys_from(self, i64 place)
    cdef inline bytearray _page(self, i64 record)
    cdef inline i64 _link(self, i64 record, i64 field) except? -1
    cdef inline int _set_link(self, i64 record, i64 field, i64 other) except -1
    cdef inline i64 _space(self, i64 record) except? -1
    cdef inline i64 _id(self, i64 record) except? -1
    @cython.locals(mixed=i64, number=i64)
    cdef inline i64 _bucket(self, i64 space, i64 id_) noexcept
    cdef i64 _bucket_of(self, i64 record) except -1
    cdef inline i64 _search(self, i64 space, i64 id_) except -1
    cdef int _add_to_bucket(self, i64 record) except -1
    cdef int _replace_in_bucket(self, i64 record, i64 other) except -1
    cdef int _split_bucket(self) except -1
    cdef inline int _join(self, i64 partition, i64 newer, i64 older) except -1
    cdef inline int _promote(self, i64 record, i64 partition) except -1
    @cython.locals(record=i64)
    cdef i64 _allocate(self, i64 size) except -1
    @cython.locals(number=i64)
    cdef i64 _add_page(self, bytearray page) except -1
    cdef int _free_page(self, i64 number) except -1
    @cython.locals(partition=Partition)
    cdef int _remove(self, i64 record) except -1
    @cython.locals(number=i64)
    cdef int _close_gap(self, i64 gap, i64 size) except -1


cdef i64 _offset(i64 record) noexcept
cdef i64 _share(i64 size) except -1
