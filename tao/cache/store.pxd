cimport cython

from tao.cache.contents.answers cimport Answers
from tao.cache.query cimport CacheQuery
from tao.cache.freshness.slot_checks cimport SlotChecks
from tao.cache.freshness.transactions cimport RecentTransactions
from tao.cache.entries cimport Entries
from tao.cache.fill cimport Fill
from tao.cache.format.entry cimport Entry
from tao.cache.hot cimport HotKeys
from tao.cache.contents.revisions cimport changed_list, changed_object, joined, trimmed
from tao.cache.contents.snapshots cimport to_entry, to_snapshot
from tao.cache.tables.partitions cimport Partition, Partitions
from tao.cache.tables.table cimport Table
from tao.model.keys cimport id_of, join_key, slot_of_id, slot_of_key, space_of
from tao.native.memory cimport i64

cdef i64 OBJECTS, _MAX_CHANGES_DURING_FILL, _FILLS_TRIED_FOR_JOINING, _COST_OF_ENTRY, _COST_OF_ROW


@cython.final
cdef class Cache:
    cdef readonly object bounds, whole_lists
    cdef readonly Answers answers
    cdef readonly SlotChecks checks
    cdef readonly RecentTransactions transactions
    cdef readonly HotKeys hot
    cdef readonly Entries entries
    cdef Table _table
    cdef Entry _view
    cdef double _ttl_s
    cdef object _now
    cdef dict _fills

    cpdef bint open_trusted(self, Entry entry, i64 space, i64 id_, i64 min_sequence, bint is_use) except -1
    @cython.locals(entry=Entry)
    cpdef Entry peek(self, bytes key)
    @cython.locals(query=CacheQuery)
    cpdef object extract(self, Entry trusted, object fetch)
    cpdef bint concerns(self, bytes key) except -1
    cpdef int note_write(self, bytes key, i64 slot, i64 sequence, bint is_seen) except -1
    @cython.locals(budget=i64)
    cpdef int apply(self, object event) except -1
    cpdef int forget(self, bytes key) except -1
    cdef int _discard(self, bytes key) except -1
    cpdef int doubt(self, bytes key) except -1
    cpdef Fill begin_fill(self, object fetch)
    @cython.locals(fill=Fill, tries=i64)
    cpdef Fill joinable_fill(self, object fetch, i64 check_since=*)
    @cython.locals(fills=dict)
    cpdef int abandon_fill(self, Fill fill) except -1
    @cython.locals(cached=Entry, fetched=Entry, answer=Entry, entry=Entry, newer=Entry, outdated=bint)
    cpdef Entry finish_fill(self, Fill fill, object snapshot)
    @cython.locals(entry=Entry, changed=Entry, budget=i64)
    cdef Entry _with_changes(self, Entry answer, Fill fill, Entry cached)
    @cython.locals(query=CacheQuery)
    cdef int _keep_answer(self, Fill fill, Entry fetched) except -1
    cdef Fill _new_fill(self, object fetch)
    @cython.locals(partitions=Partitions, partition=Partition, usual=Partition, is_there=bint)
    cdef object _keep(self, i64 space, i64 id_, Entry entry, object asker)
    cdef bint _is_sound(self, Fill fill) except -1
    @cython.locals(fill=Fill)
    cdef int _spoil_fills(self, bytes key) except -1
    @cython.locals(fill=Fill, cached=Entry, entry=Entry)
    cdef i64 _apply_change(self, object change, bint may_rewrite) except -1
    cdef Entry _changed(self, i64 space, Entry entry, object change)
    cdef Entry _join(self, i64 space, Entry entry, Entry cached)
    @cython.locals(life_s=double)
    cdef Entry _entry_from(self, Fill fill, object snapshot)


@cython.locals(query=CacheQuery)
cdef CacheQuery _exact_query(object fetch)
cdef i64 _cost(Entry entry) except -1
cdef bint _covers(object running, object wanted) except -1
