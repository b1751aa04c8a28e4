"""Decides when a list that is longer than `max_prefix` is worth keeping whole.

The whole list is fetched once its misses have cost as much as that fetch would. The list is cut back once
rewriting it at each change has cost as much as fetching it again. Either way, no more than half of the work
is wasted.
"""

from tao.cache.bounds import Bounds
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery

# In rows fetched, as all costs are here.
_COST_OF_ID = 4
_SKIPPED_PER_ROW = 16
_CHANGES_PER_FETCH = 200
_ROW_BYTES = 32
_MAX_LISTS = 4096


class WholeLists:
    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._missed: dict[bytes, int] = {}
        self._changed: dict[bytes, int] = {}

    def prefix_after_miss(self, query: CacheQuery, entry: Entry) -> int:
        """How many rows to fetch in order to have the whole list, or 0 if that is not worth it yet."""
        bounds = self._bounds
        if entry.count <= bounds.max_prefix or entry.is_complete() or query.hidden:
            return 0
        size = entry.count * max(_ROW_BYTES, entry.size // max(bounds.min_fill, entry.prefix + entry.points))
        if entry.count > bounds.max_whole or size > bounds.max_data:
            return 0
        cost = bounds.min_fill + _COST_OF_ID * query.id_count + query.offset // _SKIPPED_PER_ROW
        return entry.count + bounds.min_fill if _reaches(self._missed, query.key(), cost, entry.count) else 0

    def prefix_after_change(self, key: bytes) -> int:
        """The most rows to keep of a list that is whole now."""
        is_too_dear = _reaches(self._changed, key, 1, _CHANGES_PER_FETCH)
        return self._bounds.max_prefix if is_too_dear else self._bounds.max_whole


def _reaches(totals: dict[bytes, int], key: bytes, amount: int, limit: int) -> bool:
    """Adds to the key's total, which starts again once it reaches the limit."""
    total = totals.pop(key, 0) + amount
    if total >= limit:
        return True
    totals[key] = total
    if len(totals) > _MAX_LISTS:
        for oldest in list(totals)[: _MAX_LISTS // 2]:
            del totals[oldest]
    return False
