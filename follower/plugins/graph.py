"""The reads that a hook may make. They are asked on a plugin's thread, and run on the node's loop."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any, TypeVar

from follower.reads.fills import Fills
from tao.cache.fill import snapshot_of
from tao.cache.store import Cache
from tao.concurrency.background import Pacer, result_of
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch, Snapshot
from tao.model import packed
from tao.model.fetches import FETCH_BATCH_WEIGHT
from tao.model.keys import list_key
from tao.plugins import ListKey, ListState

T = TypeVar("T")


class NodeGraph:
    def __init__(self, cache: Cache, fills: Fills) -> None:
        self._cache = cache
        self._fills = fills
        self._loop = asyncio.get_running_loop()

    async def counts(self, lists: Iterable[ListKey]) -> list[int]:
        keys = [list_key(*each) for each in lists]
        return await self._on_node(self._counts(keys)) if keys else []

    async def lookup(self, key: ListKey, to_ids: Iterable[int]) -> ListState:
        wanted = set(to_ids)
        # Checked here, since a bad id would fail the other fetches that share a request with it.
        if not all(isinstance(each, int) and -(2**63) <= each < 2**63 for each in wanted):
            raise ValueError("to_ids must be 64-bit integers")
        snapshot = await self._on_node(
            self._fetch(Fetch(list_key(*key), to_ids=sorted(wanted) or None, strong=True))
        )
        rows = packed.rows(snapshot.found or packed.NO_EDGES)
        hidden = frozenset(row.to_id for row in rows if row.hidden)
        return ListState(snapshot.count, frozenset(row.to_id for row in rows) - hidden, hidden)

    def _on_node(self, work: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    async def _counts(self, keys: list[bytes]) -> list[int]:
        counts, pacer = [], Pacer()
        for start in range(0, len(keys), FETCH_BATCH_WEIGHT):
            if pacer.is_due():
                await pacer.rest()
            for each in [self._count(key) for key in keys[start : start + FETCH_BATCH_WEIGHT]]:
                counts.append(each if isinstance(each, int) else (await _wait_for(each)).count)
        return counts

    def _count(self, key: bytes) -> int | Promise:
        entry = self._cache.trusted(key)
        return self._fills.start(Fetch(key)) if entry is None else entry.count

    async def _fetch(self, fetch: Fetch) -> Snapshot:
        return await _wait_for(self._fills.start(fetch))


async def _wait_for(pending: Promise) -> Snapshot:
    return snapshot_of(await result_of(pending))
