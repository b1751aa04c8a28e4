"""What the uncompiled build has in place of `Table`: cachetools LRUs, with a share of the keys each.

One LRU would do, but for its dicts: rebuilding those of a million keys stops the node for over half a
second, and they are rebuilt from time to time for as long as keys come and go.
"""

from itertools import islice, zip_longest
from struct import Struct

import cachetools

SEGMENT_BYTES = 8 * 2**20

# The key, the bytearray, and the LRU's three dicts, which stay sparse as keys come and go.
_OVERHEAD = 500
_KEY = Struct("qq")  # Bytes hash safely, whatever ids callers choose.


class _Segment(cachetools.LRUCache[bytes, bytearray]):
    evictions = 0

    def popitem(self) -> tuple[bytes, bytearray]:
        self.evictions += 1
        return super().popitem()


class Lru:
    at = 0

    def __init__(self, max_bytes: int) -> None:
        count = max(1, max_bytes // SEGMENT_BYTES)
        self.buffer = bytearray()
        self._segments = [_Segment(max_bytes // count, _size) for _ in range(count)]

    @property
    def length(self) -> int:
        return sum(map(len, self._segments))

    @property
    def bytes(self) -> int:
        return sum(int(segment.currsize) for segment in self._segments)

    @property
    def evictions(self) -> int:
        return sum(segment.evictions for segment in self._segments)

    def find(self, space: int, id_: int, is_use: bool) -> bool:
        segment = self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)]
        if key not in segment:
            return False
        if is_use:
            segment[key] = self.buffer = segment.pop(key)  # So that iteration too is in order of use.
        else:
            self.buffer = cachetools.Cache.__getitem__(segment, key)
        return True

    find_start = find

    def open_whole(self) -> None:
        pass

    def put(self, space: int, id_: int, payload: bytearray) -> None:
        segment = self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)]
        segment.pop(key, None)
        if _size(payload) <= segment.maxsize:
            segment[key] = payload.copy()

    def discard(self, space: int, id_: int) -> None:
        self._segments[hash(key := _KEY.pack(space, id_)) % len(self._segments)].pop(key, None)

    def recent_keys(self, limit: int) -> list[tuple[int, int]]:
        """Roughly from the latest used: the segments take turns."""
        turns = zip_longest(*(reversed(list(segment)) for segment in self._segments))
        return list(islice((_KEY.unpack(key) for keys in turns for key in keys if key), limit))


def _size(payload: bytearray) -> int:
    return _OVERHEAD + len(payload)
