"""Answering a miss from a replica while its primary is down. The operator must have opted in."""

from collections.abc import Awaitable, Callable, Sequence
from time import monotonic

from tao.cache.contents.snapshots import to_entry
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.cache.store import Cache
from tao.messages.peer import CachedEntry, Fetch, Snapshot

FetchFromReplicas = Callable[[Sequence[Fetch], float], Awaitable[list[Snapshot | None]]]

# How long the primary gets before a replica is asked. Once it has failed, the next misses do not wait.
_PRIMARY_WAIT_S = 0.5
_SKIP_WAITING_S = 1.0


class StaleReads:
    def __init__(self, cache: Cache, fetch: FetchFromReplicas) -> None:
        self._cache = cache
        self._fetch = fetch
        self._failed_at = -_SKIP_WAITING_S

    def wait_s(self, brief_s: float) -> float:
        return brief_s if monotonic() - self._failed_at < _SKIP_WAITING_S else _PRIMARY_WAIT_S

    async def entries(
        self, queries: Sequence[CacheQuery], floors: Sequence[int], deadline: float
    ) -> list[Entry | None]:
        """One for each query. None where no replica has an answer that reflects the sequence in `floors`."""
        self._failed_at = monotonic()
        fetches = [query.exact() for query in queries]
        snapshots = await self._fetch(fetches, deadline)
        return [
            self._adopt(fetch, snapshot) if snapshot and snapshot.as_of >= floor else None
            for fetch, snapshot, floor in zip(fetches, snapshots, floors, strict=True)
        ]

    def _adopt(self, fetch: Fetch, snapshot: Snapshot) -> Entry:
        # Kept only where there is no entry, and distrusted: it is checked as soon as it can be.
        self._cache.adopt(CachedEntry(fetch, snapshot))
        fill = self._cache.begin_fill(fetch)
        fill.spoiled = True
        self._cache.finish_fill(fill, snapshot)  # Drops an entry that this outdates.
        return to_entry(fetch, snapshot)
