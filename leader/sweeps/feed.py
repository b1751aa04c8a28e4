"""Deletes the change feed's entries once their time is up, and measures what is left.

The leader of slot 0 does this for every database, because a database whose slots have all moved away has
entries but no leader. If two nodes do it at once, no harm is done.
"""

import asyncio
import logging
from functools import partial
from math import inf
from time import monotonic

from sqlalchemy import Connection, select

from tao.catalog.databases import Databases
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import FailureLog, Threads
from tao.model.errors import SetupError, TaoError
from tao.model.feed.claims import without_outdated
from tao.model.feed.kept_types import MIN_KEEP_MS, KeptTypes
from tao.storage.connections.database import Database
from tao.storage.feed import upkeep
from tao.storage.feed.claims import read_claims, replace_claims
from tao.storage.rows.expired import is_read_only
from tao.storage.statements.sql import NowMs

log = logging.getLogger(__name__)

_INTERVAL_S = 3.0
# Rows stay this long, so that a stream is never trimmed past an entry whose transaction is still under way. A
# row's data may be emptied sooner.
_MIN_ROW_LIFE_MS = 60_000
_CLAIMS_INTERVAL_S = 600.0
# Claims outlive their entries by this much, which covers any difference between the databases' clocks.
_CLAIM_GRACE_MS = 86_400_000


class FeedTrimmer:
    def __init__(self, shard: str, watcher: CatalogWatcher, databases: Databases) -> None:
        self._shard = shard
        self._watcher = watcher
        self._databases = databases
        self._threads = Threads("feed-trimming")
        # Each database's bytes, and its oldest change's age.
        self._measured: dict[str, tuple[int, float]] = {}
        self._failures: dict[str, FailureLog] = {}
        self._claims_due_at = -inf

    def counters(self) -> dict[str, int]:
        return {
            "feed_log_bytes": sum(size for size, _ in self._measured.values()),
            "feed_oldest_change_seconds": int(max((age for _, age in self._measured.values()), default=0)),
        }

    def close(self) -> None:
        self._threads.close()

    async def run(self) -> None:
        while True:
            next_round_at = monotonic() + _INTERVAL_S
            layout = self._watcher.view.layout
            is_mine = layout.feed.by_space and layout.slots.placements[0].shard == self._shard
            names = list(layout.database_urls) if is_mine else []
            self._measured = {name: self._measured[name] for name in names if name in self._measured}
            if names:
                await self.trim_all(layout, self._watcher.view_read_at)
            await asyncio.sleep(max(0, next_round_at - monotonic()))

    async def trim_all(self, layout: Layout, read_at: float) -> None:
        """Trims as of `read_at`, when the layout was read, since a type may have been enabled after that."""
        claims_are_due = monotonic() >= self._claims_due_at
        reached = []
        for name in layout.database_urls:
            failures = self._failures.setdefault(name, FailureLog(log, f"trimming the change feed in {name}"))
            try:
                database = self._databases.named(name, layout)
                if await self._trim(database, layout.feed, read_at, claims_are_due):
                    reached.append(database)
                failures.recovered()
            except (TaoError, SetupError) as error:
                failures.failed(error)
        if claims_are_due:
            self._claims_due_at = monotonic() + _CLAIMS_INTERVAL_S
            if len(reached) == len(layout.database_urls) and not layout.moves:
                try:
                    await self._threads.run(_drop_unclaimed_streams, reached)
                except TaoError as error:
                    log.debug("cannot drop the change feed's old streams: %s", error.message)

    async def _trim(self, database: Database, kept: KeptTypes, read_at: float, with_claims: bool) -> bool:
        """False if the database is read-only."""
        now_ms, may_write, streams = await self._threads.run(database.read, _look)
        as_of_ms = now_ms - int(1000 * (monotonic() - read_at))
        before_ms, stop_at = as_of_ms - max(kept.longest_keep_ms, _MIN_ROW_LIFE_MS), monotonic() + _INTERVAL_S
        steps = [partial(upkeep.delete_oldest, stream=each.stream, before_ms=before_ms) for each in streams]
        steps += [
            partial(upkeep.empty_oldest, space=space, before_ms=as_of_ms - max(keep_ms, MIN_KEEP_MS))
            for space, keep_ms, _ in kept.by_space.values()
        ]
        for step in steps if may_write else ():
            # A backlog gets a limited time, so that it does not keep other databases from being trimmed.
            while await self._threads.run(database.write, step) and monotonic() < stop_at:
                pass
        if may_write and with_claims:
            await self._threads.run(database.write, partial(_drop_claims, before_ms - _CLAIM_GRACE_MS))
        size = await self._threads.run(database.read, partial(upkeep.measure, spaces=kept.by_space))
        age_ms = now_ms - min(size.oldest_ms.values(), default=now_ms)
        self._measured[database.name] = size.data_bytes, max(0, age_ms / 1000)
        return may_write


def _look(connection: Connection) -> tuple[int, bool, list[upkeep.StreamRow]]:
    now_ms = int(connection.execute(select(NowMs())).scalar_one())
    return now_ms, not is_read_only(connection), upkeep.read_streams(connection)


def _drop_claims(before_ms: int, connection: Connection) -> None:
    claims = read_claims(connection)
    replace_claims(connection, claims, without_outdated(claims, before_ms))


def _drop_unclaimed_streams(databases: list[Database]) -> None:
    """Deletes the empty streams that no claim names.

    A stream's row is stored with its first claim, so reading the claims last cannot miss a new stream's.
    """
    empty = [(each, each.read(_empty_streams)) for each in databases]
    claimed = {claim.stream for each in databases for claim in each.read(read_claims)}
    for database, streams in empty:
        if unclaimed := sorted(streams - claimed):
            database.write(partial(upkeep.delete_streams, streams=unclaimed))


def _empty_streams(connection: Connection) -> set[int]:
    streams = [each.stream for each in upkeep.read_streams(connection)]
    return {stream for stream in streams if upkeep.last_number(connection, stream) is None}
