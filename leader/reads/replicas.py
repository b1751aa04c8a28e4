"""Fetching from the replicas of this node's region. An answer is as old as its replica: `as_of` tells."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from sqlalchemy import Dialect

from leader.reads.database_reader import DatabaseReader
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.batching import BatchLimits, Item, TaskBatcher
from tao.messages.peer import Fetch, Snapshot
from tao.model.errors import Overloaded, SetupError, TaoError, Unavailable
from tao.model.fetches import FETCH_BATCH_WEIGHT, fetch_weight, is_long
from tao.model.keys import slot_of_key
from tao.settings import Settings
from tao.storage.connections.database import Database
from tao.storage.reads.snapshots import read_snapshots
from tao.storage.rows.identity import select_identity, to_identity
from tao.storage.statements.steps import Steps

_GATHER_S = 0.003


class _Wanted(Item):
    def __init__(self, fetch: Fetch, deadline: float) -> None:
        super().__init__(fetch_weight(fetch), deadline)
        self.fetch = fetch
        self.answer: asyncio.Future[Snapshot | None] = asyncio.get_running_loop().create_future()


class _ReplicaReader(DatabaseReader):
    def __init__(self, database: Database, cluster_id: str, settings: Settings) -> None:
        super().__init__(database, settings.db_readers)
        self._identity = (cluster_id, database.name)
        self._max_bytes = settings.max_message
        self._max_queued = settings.max_queued_reads
        limits = BatchLimits(settings.db_readers, FETCH_BATCH_WEIGHT, _GATHER_S, FETCH_BATCH_WEIGHT)
        self._short = TaskBatcher(limits, self._read, _give_nothing)
        self._long = TaskBatcher(BatchLimits(settings.db_readers, 0), self._read, _give_nothing)
        self._waiting = 0

    def close(self) -> None:
        super().close()
        self.database.close()

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> list[Snapshot | None]:
        if self._waiting and self._waiting + len(fetches) > self._max_queued:
            raise Overloaded(f"too many reads are waiting for the replica of database {self.database.name}")
        wanted = [_Wanted(fetch, deadline) for fetch in fetches]
        for each in wanted:
            (self._long if is_long(each.fetch) else self._short).add(each)
        self._waiting += len(wanted)
        try:
            return [await each.answer for each in wanted]
        finally:
            self._waiting -= len(wanted)

    async def _read(self, batch: list[_Wanted]) -> None:
        script, first = partial(self._read_replica, fetches=[each.fetch for each in batch]), batch[0]
        results: Sequence[Snapshot | TaoError]
        try:
            results = await (
                self.run_long(script, first.deadline)
                if is_long(first.fetch)
                else self.transactions.run(script)
            )
        except TaoError as error:
            results = [error] * len(batch)
        for each, result in zip(batch, results, strict=True):
            if not each.answer.done():
                each.answer.set_result(result if isinstance(result, Snapshot) else None)

    def _read_replica(self, dialect: Dialect, fetches: list[Fetch]) -> Steps[list[Snapshot | TaoError]]:
        [found] = yield select_identity(dialect)
        identity = to_identity(found)
        if identity is None or identity[:2] != self._identity:
            raise Unavailable(f"the replica is not a copy of database {self.database.name}")
        return (yield from read_snapshots(dialect, fetches, None, self._max_bytes))


def _give_nothing(wanted: _Wanted, _has_started: bool) -> None:
    if not wanted.answer.done():
        wanted.answer.set_result(None)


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
