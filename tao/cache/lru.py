"""The entries, in cachetools LRUs that each take an equal share of the keys and of the bytes.

One LRU would do, but for its dicts: rebuilding those of a million keys stops the node for over half a
second, and they are rebuilt from time to time for as long as keys come and go.
"""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Generic, TypeVar

import cachetools

V = TypeVar("V")

SEGMENT_BYTES = 8 * 2**20


class _Segment(cachetools.LRUCache[bytes, V]):
    def __init__(self, max_bytes: int, size_of: Callable[[V], int]) -> None:
        super().__init__(max_bytes, size_of)
        self.evictions = 0
        # cachetools has no public way to read without touching, or to see the order. These are also
        # three times as fast as its own `get`.
        self.entries: dict[bytes, V] = vars(self)["_Cache__data"]
        self.order = vars(self)["_LRUCache__order"]

    def popitem(self) -> tuple[bytes, V]:
        self.evictions += 1
        return super().popitem()


class Lru(Generic[V]):
    def __init__(self, max_bytes: int, size_of: Callable[[V], int]) -> None:
        self._count = max(1, max_bytes // SEGMENT_BYTES)
        self._segments = [_Segment(max_bytes // self._count, size_of) for _ in range(self._count)]
        # By hash(key) % len(this): what finds an entry, and what marks it used. For hits to do inline.
        self.lookups = [(each.entries.get, each.order.move_to_end) for each in self._segments]

    def get(self, key: bytes) -> V | None:
        find, touch = self.lookups[hash(key) % self._count]
        if (value := find(key)) is not None:
            touch(key)
        return value

    def get_quietly(self, key: bytes) -> V | None:
        """Does not count as a use."""
        return self._segments[hash(key) % self._count].entries.get(key)

    def put(self, key: bytes, value: V) -> None:
        try:
            self._segments[hash(key) % self._count][key] = value
        except ValueError:  # Larger than a whole segment. The old value must not outlive it.
            self.discard(key)

    def discard(self, key: bytes) -> None:
        self._segments[hash(key) % self._count].pop(key, None)

    def recent_keys(self) -> Iterator[bytes]:
        """Roughly from the latest used: the segments take turns."""
        for keys in zip_longest(*(reversed(segment.order) for segment in self._segments)):
            yield from filter(None, keys)

    def counters(self) -> dict[str, int]:
        return {
            "cache_evictions": sum(segment.evictions for segment in self._segments),
            "cache_entries": sum(map(len, self._segments)),
            "cache_bytes": sum(int(segment.currsize) for segment in self._segments),
        }
