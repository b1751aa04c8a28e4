"""A hash table of byte records, in LRU order within each partition. A small record is no Python object.

- Small records of one size share pages, with no gaps: the last of a size moves into a freed place. So any
  `put` or `discard` may move any record.
- A large payload has a page to itself, and a small record holds its number and a copy of its start. So
  keeping the order, which touches the neighbours' records, and reading a count stay within few pages.
- A *reference* is a page's number and an offset in it. 0 is none. It is odd if the payload is large.
- The table grows by splitting one bucket at a time (linear hashing), so it never pauses.
"""

from tao.cache.tables.partitions import Partition, Partitions
from tao.native import memory

_LINK = 5  # Bytes in a reference.
# A record: three references, its key, and its payload.
_NEWER = 0
_OLDER = 5
_NEXT_IN_BUCKET = 10
_SPACE = 15  # Its low bits are the number of the record's partition.
_ID = 20
_PAYLOAD = 28
# A page: the size of its records, the previous page of that size, records.
_PREVIOUS_PAGE = 2
_FIRST_RECORD = 8
_PAGE_BYTES = 4096
_MAX_SMALL = 512
_START_BYTES = 41  # An entry's longest header.
_LARGE_RECORD = _PAYLOAD + _START_BYTES + _LINK  # Even, and unlike the others no multiple of 8.
# The bytearray, the allocator's header and rounding, and the page's place in the list.
_PAGE_OVERHEAD = 96
_PARTITION_BITS = 7
_PARTITION_MASK = 0x7F
_BUCKET_BYTES = 2 * _LINK  # For each key.
_KEYS_PER_STEP = 256
_MIXER = 0x2545F4914F6CDD1D


class Table:
    """A key is a `space` of up to 33 bits and an i64. After `find`, the payload is in `buffer` from `at`."""

    def __init__(self, max_bytes: int, seed: int) -> None:
        """`seed` must be secret, since callers choose the keys."""
        self.partitions = Partitions(max_bytes)
        self.length = self.evictions = self.at = self._found = self.space = self.id = 0
        self.partition_number = 0  # Of the record that was last found.
        self.buffer = self._no_page = bytearray()
        self._seed = seed
        self._pages: list[bytearray] = []
        self._free_numbers = bytearray()
        self._free_count = 0
        self._last_by_size = bytearray(4 * _MAX_SMALL + 8)  # A word for each even size.
        self._buckets = bytearray(_LINK)
        self._bucket_count = self._round_size = 1
        self._ends = bytearray(16 * (_PARTITION_MASK + 1))  # Each partition's newest record, then its oldest.

    @property
    def bytes(self) -> int:
        return sum([each.bytes for each in self.partitions.all])

    def find(self, space: int, id_: int, is_use: bool) -> bool:
        is_found = self.find_start(space, id_, is_use)
        if is_found:
            self.open_whole()
        return is_found

    def find_start(self, space: int, id_: int, is_use: bool) -> bool:
        """As `find`, but only the first 41 bytes are sure to be there. It may give a copy of them."""
        self._found = record = self._search(space, id_)
        if record == 0:
            return False
        if is_use:
            self._promote(record, self.partition_number)
        self.buffer, self.at = self._page(record), _offset(record) + _PAYLOAD
        return True

    def open_whole(self) -> None:
        """Finds the whole payload. Call it straight after `find_start`."""
        if self._found & 1:
            number = memory.load(self.buffer, self.at + _START_BYTES, 5)
            self.buffer, self.at, self._found = self._pages[number], 0, 0

    def put(self, space: int, id_: int, payload: bytearray, partition: Partition) -> None:
        """One that is larger than its partition may be is not kept, and nor is the one that it replaces."""
        ceiling = self.partitions.ceiling(partition)
        self.discard(space, id_)
        self._put(space, id_, payload, partition, ceiling)

    def expect(self, count: int) -> None:
        """Makes an empty table's buckets at one go, so that a large load splits none."""
        if not self.length and 2 * count > self._bucket_count:
            self._bucket_count, self._buckets = 2 * count, bytearray(_BUCKET_BYTES * count)
            while 2 * self._round_size <= self._bucket_count:
                self._round_size *= 2

    def prefetch(self, space: int, id_: int) -> None:
        memory.prefetch(self._buckets, self._bucket(space, id_))

    def prefetch_many(self, space: int, words: bytearray, count: int) -> None:
        """Has the processor fetch what `find` will need for the ids in the first `count` words.

        A search waits for memory several times, one after another. Each pass here takes one of those steps
        for all the ids, so that their waits overlap. It uses as many words again, after the ids.
        """
        for index in range(count):
            bucket = self._bucket(space, memory.word(words, index))
            memory.prefetch(self._buckets, bucket)
            memory.set_word(words, count + index, bucket)
        for index in range(count):
            record = memory.load(self._buckets, memory.word(words, count + index), 5)
            memory.set_word(words, count + index, self._prefetch_record(record))
        for index in range(count):
            record = memory.word(words, count + index)
            if record and self._id(record) != memory.word(words, index):
                memory.set_word(
                    words, count + index, self._prefetch_record(self._link(record, _NEXT_IN_BUCKET))
                )
        for index in range(count):
            record = memory.word(words, count + index)
            if record:
                self._prefetch_link(self._link(record, _NEWER))
                self._prefetch_link(self._link(record, _OLDER))
            if record & 1:
                payload = self._pages[self._link(record, _PAYLOAD + _START_BYTES)]
                memory.prefetch(payload, 0)

    def _prefetch_record(self, record: int) -> int:
        if record:
            page, at = self._page(record), _offset(record)
            memory.prefetch(page, at)
            memory.prefetch(page, min(at + 64, _PAGE_BYTES - 1))
            memory.prefetch(page, min(at + 128, _PAGE_BYTES - 1))
        return record

    def _prefetch_link(self, record: int) -> None:
        if record:
            memory.prefetch(self._page(record), _offset(record))

    def put_new(self, space: int, id_: int, payload: bytearray, partition: Partition) -> None:
        """As `put`, for a key that is not there."""
        self._put(space, id_, payload, partition, self.partitions.ceiling(partition))

    def _put(self, space: int, id_: int, payload: bytearray, partition: Partition, ceiling: int) -> None:
        size = _PAYLOAD + len(payload) + 7 & ~7
        cost = _share(size) if size <= _MAX_SMALL else _share(_LARGE_RECORD) + _PAGE_OVERHEAD + len(payload)
        if self._make_room(partition, cost, ceiling):
            self._insert(space, id_, payload, size if size <= _MAX_SMALL else _LARGE_RECORD, cost, partition)

    def _make_room(self, partition: Partition, cost: int, ceiling: int) -> bool:
        if cost + _BUCKET_BYTES * max(1, partition.indexed) > self.partitions.limit(partition):
            return False
        while True:
            buckets = _BUCKET_BYTES if partition.length == partition.indexed else 0
            if self.partitions.used(partition) + cost + buckets <= ceiling:
                return True
            victim = self.partitions.victim(partition)
            if victim is None:
                return False
            self._evict(victim)

    def _insert(
        self, space: int, id_: int, payload: bytearray, size: int, cost: int, partition: Partition
    ) -> None:
        while 2 * self.length >= self._bucket_count:  # Each record that a search passes is a cache miss.
            self._split_bucket()
        record = self._allocate(size)
        page, at = self._page(record), _offset(record)
        memory.store(page, at + _SPACE, 5, space * (_PARTITION_MASK + 1) + partition.number)
        memory.store(page, at + _ID, 8, id_)
        if record & 1:
            memory.copy(page, at + _PAYLOAD, payload, 0, _START_BYTES)
            memory.store(page, at + _PAYLOAD + _START_BYTES, 5, self._add_page(bytearray(payload)))
        else:
            memory.copy(page, at + _PAYLOAD, payload, 0, len(payload))
        self._add_to_bucket(record)
        self._join(partition.number, record, memory.word(self._ends, 2 * partition.number))
        self._join(partition.number, 0, record)
        self.length += 1
        self.partitions.count(partition, cost, 1)
        if partition.length > partition.indexed:
            self._count_buckets(partition)

    def _count_buckets(self, partition: Partition) -> None:
        """Buckets are never freed, so a partition goes on paying for as many as it has needed."""
        self.partitions.count(partition, _BUCKET_BYTES * (partition.length - partition.indexed), 0)
        partition.indexed = partition.length

    def _evict(self, partition: Partition) -> None:
        self._remove(memory.word(self._ends, 2 * partition.number + 1))
        self.evictions += 1
        partition.evictions += 1

    def _release_buckets(self) -> None:
        """After a change of namespaces, one partition's spare buckets are for those that have grown."""
        for each in self.partitions.all:
            self._count_buckets(each)

    def evict_excess(self, most: int) -> bool:
        """Evicts towards limits that have been lowered. True while there is more to do."""
        for _ in range(most):
            self._release_buckets()
            victim = self.partitions.over_limit()
            if victim is None:
                return False
            self._evict(victim)
        return True

    def discard(self, space: int, id_: int) -> None:
        record = self._search(space, id_)
        if record:
            self._remove(record)

    def begin_walk(self, partition: Partition) -> None:
        """A walk goes from the most recently used. The table must not change until it ends."""
        partition.walked = memory.word(self._ends, 2 * partition.number)

    def walk_on(self, partition: Partition) -> bool:
        """Finds the next record, and sets `space` and `id`. False at the end."""
        self._found = record = partition.walked
        if record == 0:
            return False
        partition.walked = self._link(record, _OLDER)
        self.space, self.id = self._space(record), self._id(record)
        self.buffer, self.at = self._page(record), _offset(record) + _PAYLOAD
        return True

    def keys_from(self, place: int) -> tuple[list[tuple[int, int]], int]:
        """Some keys, and the place to go on from, which is 0 at the start and after the end.

        The table may change between calls. A key that stays is given at least once.
        """
        keys: list[tuple[int, int]] = []
        stop = min(place + 2 * _KEYS_PER_STEP, self._bucket_count)
        for bucket in range(place, stop):
            record = memory.load(self._buckets, _LINK * bucket, 5)
            while record:
                keys.append((self._space(record), self._id(record)))
                record = self._link(record, _NEXT_IN_BUCKET)
        return keys, stop if stop < self._bucket_count else 0

    def _page(self, record: int) -> bytearray:
        return self._pages[record >> 12]

    def _link(self, record: int, field: int) -> int:
        return memory.load(self._page(record), _offset(record) + field, 5)

    def _set_link(self, record: int, field: int, other: int) -> None:
        memory.store(self._page(record), _offset(record) + field, 5, other)

    def _space(self, record: int) -> int:
        return self._link(record, _SPACE) >> _PARTITION_BITS

    def _id(self, record: int) -> int:
        return memory.load(self._page(record), _offset(record) + _ID, 8)

    def _bucket(self, space: int, id_: int) -> int:
        """Its offset in `_buckets`."""
        mixed = memory.multiply(id_ ^ self._seed, _MIXER)
        mixed = memory.multiply(mixed ^ mixed >> 32 ^ space, _MIXER)
        mixed = memory.multiply(mixed ^ mixed >> 32, _MIXER)
        number = mixed >> 24 & 2 * self._round_size - 1
        return _LINK * (number if number < self._bucket_count else number - self._round_size)

    def _bucket_of(self, record: int) -> int:
        return self._bucket(self._space(record), self._id(record))

    def _search(self, space: int, id_: int) -> int:
        record = memory.load(self._buckets, self._bucket(space, id_), 5)
        while record:
            page, at = self._page(record), _offset(record)
            if memory.load(page, at + _ID, 8) == id_:
                both = memory.load(page, at + _SPACE, 5)
                if both >> _PARTITION_BITS == space:
                    self.partition_number = both & _PARTITION_MASK
                    break
            record = memory.load(page, at + _NEXT_IN_BUCKET, 5)
        return record

    def _add_to_bucket(self, record: int) -> None:
        bucket = self._bucket_of(record)
        self._set_link(record, _NEXT_IN_BUCKET, memory.load(self._buckets, bucket, 5))
        memory.store(self._buckets, bucket, 5, record)

    def _replace_in_bucket(self, record: int, other: int) -> None:
        """Whatever led to `record` leads to `other`."""
        bucket = self._bucket_of(record)
        before = memory.load(self._buckets, bucket, 5)
        if before == record:
            memory.store(self._buckets, bucket, 5, other)
        else:
            while self._link(before, _NEXT_IN_BUCKET) != record:
                before = self._link(before, _NEXT_IN_BUCKET)
            self._set_link(before, _NEXT_IN_BUCKET, other)

    def _split_bucket(self) -> None:
        old, new = _LINK * (self._bucket_count - self._round_size), _LINK * self._bucket_count
        record = memory.load(self._buckets, old, 5)
        memory.reserve(self._buckets, new + _LINK)
        memory.store(self._buckets, old, 5, 0)
        memory.store(self._buckets, new, 5, 0)
        self._bucket_count += 1
        if self._bucket_count == 2 * self._round_size:
            self._round_size *= 2
        while record:
            following = self._link(record, _NEXT_IN_BUCKET)
            self._add_to_bucket(record)
            record = following

    def _join(self, partition: int, newer: int, older: int) -> None:
        """Makes the two neighbours in that partition's LRU order. 0 stands for either end."""
        if newer:
            self._set_link(newer, _OLDER, older)
        else:
            memory.set_word(self._ends, 2 * partition, older)
        if older:
            self._set_link(older, _NEWER, newer)
        else:
            memory.set_word(self._ends, 2 * partition + 1, newer)

    def _promote(self, record: int, partition: int) -> None:
        newest = memory.word(self._ends, 2 * partition)
        if record != newest:
            page, at = self._page(record), _offset(record)
            self._join(partition, memory.load(page, at + _NEWER, 5), memory.load(page, at + _OLDER, 5))
            memory.store(page, at + _NEWER, 5, 0)
            memory.store(page, at + _OLDER, 5, newest)
            self._set_link(newest, _NEWER, record)
            memory.set_word(self._ends, 2 * partition, record)

    def _allocate(self, size: int) -> int:
        last = memory.word(self._last_by_size, size >> 1)
        if last and _offset(last) + 2 * size <= _PAGE_BYTES:
            record = last + size
        else:
            record = self._add_page(bytearray(_PAGE_BYTES)) << 12 | _FIRST_RECORD | (size == _LARGE_RECORD)
            memory.store(self._page(record), 0, 2, size)
            memory.store(self._page(record), _PREVIOUS_PAGE, 5, last)
        memory.set_word(self._last_by_size, size >> 1, record)
        return record

    def _add_page(self, page: bytearray) -> int:
        """Returns its number."""
        if not self._free_count:
            self._pages.append(page)
            return len(self._pages) - 1
        self._free_count -= 1
        number = memory.word(self._free_numbers, self._free_count)
        self._pages[number] = page
        return number

    def _free_page(self, number: int) -> None:
        self._pages[number] = self._no_page
        memory.reserve(self._free_numbers, 8 * self._free_count + 8)
        memory.set_word(self._free_numbers, self._free_count, number)
        self._free_count += 1

    def _remove(self, record: int) -> None:
        partition = self.partitions.all[self._link(record, _SPACE) & _PARTITION_MASK]
        self._join(partition.number, self._link(record, _NEWER), self._link(record, _OLDER))
        self._replace_in_bucket(record, self._link(record, _NEXT_IN_BUCKET))
        self.length -= 1
        if record & 1:
            number = self._link(record, _PAYLOAD + _START_BYTES)
            self.partitions.count(partition, -_PAGE_OVERHEAD - len(self._pages[number]), 0)
            self._free_page(number)
        size = memory.load(self._page(record), 0, 2)
        self.partitions.count(partition, -_share(size), -1)
        self._close_gap(record, size)

    def _close_gap(self, gap: int, size: int) -> None:
        last = memory.word(self._last_by_size, size >> 1)
        if last != gap:
            memory.copy(self._page(gap), _offset(gap), self._page(last), _offset(last), size)
            self._replace_in_bucket(last, gap)
            number = self._link(gap, _SPACE) & _PARTITION_MASK
            self._join(number, self._link(gap, _NEWER), gap)
            self._join(number, gap, self._link(gap, _OLDER))
        if _offset(last) < _FIRST_RECORD + size:
            memory.set_word(self._last_by_size, size >> 1, memory.load(self._page(last), _PREVIOUS_PAGE, 5))
            self._free_page(last >> 12)
        else:
            memory.set_word(self._last_by_size, size >> 1, last - size)


def _offset(record: int) -> int:
    return record & 0xFFF


def _share(size: int) -> int:
    """The memory that a record of this size takes."""
    return 1 + (_PAGE_OVERHEAD + _PAGE_BYTES) // ((_PAGE_BYTES - _FIRST_RECORD) // size)
