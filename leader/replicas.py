"""Fetching from the replicas of this node's region. An answer is as old as its replica: `as_of` tells."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from sqlalchemy import Dialect

from leader.read_queue import ReadQueue, Result
from tao.catalog.watcher import CatalogWatcher
from tao.errors import SetupError, TaoError, Unavailable
from tao.keys import slot_of_key
from tao.settings import Settings
from tao.storage.database import Database
from tao.storage.identity import select_identity, to_identity
from tao.storage.snapshots import read_snapshots
from tao.storage.steps import Steps
from tao.wire.peer_messages import Fetch, Snapshot


class _ReplicaReader(ReadQueue):
    def __init__(self, database: Database, cluster_id: str, settings: Settings) -> None:
        super().__init__(database, settings.db_readers, settings.max_queued_reads, settings.max_message)
        self._identity = (cluster_id, database.name)

    def close(self) -> None:
        super().close()
        self._database.close()

    async def _read(self, fetches: list[Fetch], long_start_by: float | None = None) -> list[Result]:
        if not fetches:
            return []
        script = partial(self._read_replica, fetches=fetches)
        return await self._run(self._in_transaction(script, long_start_by), len(fetches))

    def _read_replica(self, dialect: Dialect, fetches: list[Fetch]) -> Steps[list[Result]]:
        [found] = yield select_identity(dialect)
        identity = to_identity(found)
        if identity is None or identity[:2] != self._identity:
            raise Unavailable(f"the replica is not a copy of database {self._database.name}")
        return (yield from read_snapshots(dialect, fetches, None, self._max_bytes))


class Replicas:
    def __init__(self, settings: Settings, watcher: CatalogWatcher) -> None:
        self.fills = 0
        self._settings = settings
        self._watcher = watcher
        self._readers: dict[str, tuple[str, _ReplicaReader]] = {}

    def close(self) -> None:
        for _url, reader in self._readers.values():
            reader.close()

    def holds(self, slot: int) -> bool:
        return self._url_of(self._watcher.view.layout.slots.placements[slot].database) is not None

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> list[Snapshot | None]:
        """None where there is no replica, or it could not answer."""
        placements = self._watcher.view.layout.slots.placements
        groups: defaultdict[str, list[int]] = defaultdict(list)
        for index, fetch in enumerate(fetches):
            groups[placements[slot_of_key(fetch.key)].database].append(index)
        answers: list[Snapshot | None] = [None] * len(fetches)

        async def read(name: str, indexes: list[int]) -> None:
            try:
                reader = self._reader(name)
                results = (
                    await reader.fetch([fetches[index] for index in indexes], deadline) if reader else []
                )
            except (TaoError, SetupError):
                return
            for index, result in zip(indexes, results, strict=False):
                if isinstance(result, Snapshot):
                    answers[index] = result
                    self.fills += 1

        await asyncio.gather(*(read(name, indexes) for name, indexes in groups.items()))
        return answers

    def _url_of(self, name: str) -> str | None:
        return self._watcher.view.layout.replica_urls.get((name, self._settings.region))

    def _reader(self, name: str) -> _ReplicaReader | None:
        url = self._url_of(name)
        if name in self._readers and self._readers[name][0] != url:
            self._readers.pop(name)[1].close()
        if url is None:
            return None
        if name not in self._readers:
            self._readers[name] = (
                url,
                _ReplicaReader(Database(name, url), self._watcher.view.layout.cluster_id, self._settings),
            )
        return self._readers[name][1]
