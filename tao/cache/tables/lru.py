"""What the uncompiled build has in place of `Table`: cachetools LRUs, with a share of the keys each.

One LRU would do, but for its dicts: rebuilding those of a million keys stops the node for over half a
second, and they are rebuilt from time to time for as long as keys come and go.
"""

from collections.abc import Iterator
from itertools import zip_longest
from math import inf
from struct import Struct

import cachetools

from tao.cache.tables.partitions import Partition, Partitions

SEGMENT_BYTES = 8 * 2**20

# The key, the bytearray, and the LRU's three dicts, which stay sparse as keys come and go.
_OVERHEAD = 500
_KEY = Struct("qq")  # Bytes hash safely, whatever ids callers choose.

_Key = bytes
# For each partition that has used it, by number. The LRUs have no limits of their own.
_Segment = dict[int, cachetools.LRUCache[_Key, bytearray]]


class Lru:
    at = 0

    def __init__(self, max_bytes: int) -> None:
        self.partitions = Partitions(max_bytes)
        self.evictions = self.space = self.id = self.partition_number = 0
        self.buffer = bytearray()
        self._segments: list[_Segment] = [{} for _ in range(max(1, max_bytes // SEGMENT_BYTES))]
        self._turn = 0
        self._walks: dict[int, Iterator[_Key]] = {}

    @property
    def length(self) -> int:
        return sum(each.length for each in self.partitions.all)

    @property
    def bytes(self) -> int:
        return sum(each.bytes for each in self.partitions.all)

    def find(self, space: int, id_: int, is_use: bool) -> bool:
        segment = self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)]
        for number, lru in segment.items():
            if key in lru:
                self.partition_number = number
                if is_use:
                    lru[key] = self.buffer = lru.pop(key)  # So that iteration too is in order of use.
                else:
                    self.buffer = cachetools.Cache.__getitem__(lru, key)
                return True
        return False

    find_start = find

    def open_whole(self) -> None:
        pass

    def put(self, space: int, id_: int, payload: bytearray, partition: Partition) -> None:
        partitions, size = self.partitions, _size(payload)
        ceiling = partitions.ceiling(partition)
        self.discard(space, id_)
        if size > partitions.limit(partition):
            return
        segment = self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)]
        while partitions.used(partition) + size > ceiling and (victim := partitions.victim(partition)):
            self._evict(victim, segment)
        if partition.number not in segment:
            segment[partition.number] = cachetools.LRUCache(inf, _size)
        segment[partition.number][key] = payload.copy()
        partitions.count(partition, size, 1)

    put_new = put

    def expect(self, count: int) -> None:
        pass

    def prefetch(self, space: int, id_: int) -> None:
        pass

    def prefetch_many(self, space: int, words: bytearray, count: int) -> None:
        pass

    def discard(self, space: int, id_: int) -> None:
        segment = self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)]
        for number, lru in segment.items():
            if key in lru:
                self.partitions.count(self.partitions.all[number], -_size(lru.pop(key)), -1)

    def evict_excess(self, most: int) -> bool:
        for _ in range(most):
            if (victim := self.partitions.over_limit()) is None:
                return False
            self._evict(victim, {})
        return True

    def _evict(self, partition: Partition, growing: _Segment) -> None:
        """From the fuller of two segments, which keeps them all about as full."""
        lrus: list[cachetools.LRUCache[_Key, bytearray]] = []
        while not lrus:
            self._turn = (self._turn + 1) % len(self._segments)
            lrus = [
                lru for each in (growing, self._segments[self._turn]) if (lru := each.get(partition.number))
            ]
        _, payload = max(lrus, key=lambda lru: lru.currsize).popitem()
        self.partitions.count(partition, -_size(payload), -1)
        self.evictions += 1
        partition.evictions += 1

    def begin_walk(self, partition: Partition) -> None:
        """Roughly from the latest used: the segments take turns."""
        turns = zip_longest(*(reversed(list(each.get(partition.number, ()))) for each in self._segments))
        self._walks[partition.number] = (key for keys in turns for key in keys if key)

    def walk_on(self, partition: Partition) -> bool:
        if (key := next(self._walks[partition.number], None)) is None:
            return False
        self.space, self.id = _KEY.unpack(key)
        return self.find(self.space, self.id, False)

    def keys_from(self, place: int) -> tuple[list[tuple[int, int]], int]:
        keys = [_KEY.unpack(key) for lru in self._segments[place].values() for key in lru]
        return keys, (place + 1) % len(self._segments)


def _size(payload: bytearray) -> int:
    return _OVERHEAD + len(payload)
