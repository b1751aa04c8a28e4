"""Compares a few cached entries a second with the database, and mends those that differ.

This is the safety net for what no event reports, such as an edit made with SQL. Half of the entries are
recently used ones, and the other half come from a walk of the whole cache. It also compares the slots'
sequences with those that this node has heard of, which finds commits that the database has lost.

Writes cause no false alarm:

- At the same version, an entry and its rows must be equal, whatever is being written.
- At another version, the write's event is most likely on its way. The entry counts as wrong only if it is
  still trusted and unchanged once the node has been current for longer than any commit can take.
"""

import asyncio
import logging
import random
from collections import defaultdict
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import NamedTuple

from follower.role import Follower
from tao.admin.check.caches import content_of, stored_snapshots, title_of_key
from tao.admin.health.survey import targets_of
from tao.cache.format.constants import ANSWERS
from tao.catalog.databases import Databases
from tao.concurrency.background import Threads
from tao.messages.peer import Fetch, PageFetch, Snapshot
from tao.messages.public import EdgeAction, EdgeWrite, Order
from tao.model.errors import SetupError, TaoError
from tao.model.keys import is_object_key, join_key, slot_of_key, split_list_key
from tao.model.slots import SLOT_COUNT
from tao.routing.operations import of_edge
from tao.settings import Settings
from tao.storage.connections.database import Database, Onlooker
from tao.storage.connections.purposes import TIMEOUT_S, Purpose
from tao.storage.rows.fences import has_lost
from tao.storage.rows.promotion import record_lost_sequences

log = logging.getLogger(__name__)

_ROUND_S = 1.0
# In rounds and not in seconds, so that a pause of this process does not count.
PATIENCE_ROUNDS = TIMEOUT_S[Purpose.COMMIT] + 3
_AMONG_RECENT = 1000
_MAX_ROWS = 50  # Of a list's start, and of its other edges. A longer list has another part checked each time.
_SLOTS_PER_ROUND = 256
_WALK_STEPS = 64  # In one round, since most of a table may be empty.


class _Sample(NamedTuple):
    fetch: Fetch
    cached: Snapshot
    as_of: int  # The entry's own, which each fill and each change raises.


class _Suspect(NamedTuple):
    sample: _Sample
    due_round: int


class Audit:
    def __init__(self, settings: Settings, follower: Follower, own_databases: Databases) -> None:
        self.checked = self.mismatches = 0
        self._settings = settings
        self._follower = follower
        self._own_databases = own_databases
        self._cache = follower.cache
        self._watcher = follower.router.watcher
        self._round = self._place = self._full_replies = self._next_slot = 0
        self._walked: list[tuple[int, int]] = []
        self._suspects: dict[bytes, _Suspect] = {}
        self._databases: dict[tuple[str, str], Database] = {}  # By name and URL.
        self._threads = Threads("audit")

    async def run(self) -> None:
        while self._settings.audit_per_s:
            await asyncio.sleep(_ROUND_S)
            await self.check(self._settings.audit_per_s)

    def close(self) -> None:
        self._threads.close()
        for database in self._databases.values():
            database.close()

    async def check(self, count: int) -> None:
        """One round."""
        self._round += 1
        subscription = self._follower.subscription
        if not subscription.current or subscription.full_replies != self._full_replies:
            self._full_replies = subscription.full_replies
            self._suspects.clear()
        if not subscription.current:
            return
        with suppress(TaoError, SetupError):  # The database's state says what is wrong.
            await self._check_sequences()
        due = [key for key, each in self._suspects.items() if each.due_round <= self._round]
        wrong = [self._suspects.pop(key).sample for key in due]
        by_database: defaultdict[str, list[_Sample]] = defaultdict(list)
        for sample in filter(None, map(self._sample, self._keys(count))):
            placement = self._watcher.view.layout.slots.placements[slot_of_key(sample.fetch.key)]
            by_database[placement.database].append(sample)
        for name, samples in by_database.items():
            with suppress(TaoError, SetupError):
                wrong += await self._compare(name, samples)
        for sample in wrong:
            if self._is_unchanged(sample):
                await self._mend(sample.fetch.key)

    async def _check_sequences(self) -> None:
        """The leader may never have seen a commit that this node has, and it probes only one slot."""
        layout, heard = self._watcher.view.layout, self._cache.entries.sequence
        seen: defaultdict[str, dict[int, int]] = defaultdict(dict)
        found = 0
        for _ in range(SLOT_COUNT // 8 if self._settings.region is None else 0):
            slot, self._next_slot = self._next_slot, (self._next_slot + 1) % SLOT_COUNT
            if sequence := heard(slot):
                seen[layout.slots.placements[slot].database][slot] = sequence
                if (found := found + 1) == _SLOTS_PER_ROUND:
                    break
        for name, sequences in seen.items():
            if (database := self._open(name)) is None:
                continue
            is_lost: bool = await self._threads.run(database.read, partial(has_lost, seen=sequences))
            if is_lost:
                record = partial(record_lost_sequences, name=name, seen=sequences)
                await self._threads.run(self._own_databases.named(name, layout).write, record)

    def _keys(self, count: int) -> list[bytes]:
        keys = self._cache.sample_keys((count + self._round % 2) // 2, _AMONG_RECENT)
        wanted = count - (count + self._round % 2) // 2
        for _ in range(_WALK_STEPS):
            if len(self._walked) >= wanted:
                break
            found, self._place = self._cache.entries.table.keys_from(self._place)
            self._walked += [each for each in found if each[0] != ANSWERS]
            if not self._place:
                break
        keys += [join_key(*each) for each in self._walked[:wanted]]
        del self._walked[:wanted]
        return list(dict.fromkeys(keys))

    def _sample(self, key: bytes) -> _Sample | None:
        if key in self._suspects or (entry := self._cache.trusted(key, is_use=False)) is None:
            return None
        fetch = Fetch(key)
        if not is_object_key(key):
            points = entry.rows.to_ids(entry.prefix, entry.prefix + entry.points)
            fetch.to_ids = random.sample(points, min(len(points), _MAX_ROWS)) or None
            # Past the end of a whole list, there must be nothing.
            known = entry.prefix + entry.is_complete()
            offset = random.randrange(0, known, _MAX_ROWS) if known else 0
            fetch.page = (
                PageFetch(Order.NEWEST_FIRST, min(_MAX_ROWS, known - offset), offset) if known else None
            )
        cached = self._cache.extract(entry, fetch)
        return None if cached is None else _Sample(fetch, cached, entry.as_of)

    async def _compare(self, name: str, samples: list[_Sample]) -> list[_Sample]:
        """Returns those that differ at the same version, and makes suspects of those at another."""
        if (database := self._open(name)) is None:
            return []
        read = partial(stored_snapshots, fetches=[each.fetch for each in samples])
        wrong = []
        for sample, stored in zip(samples, await self._threads.run(database.read, read), strict=True):
            cached = sample.cached
            # A replica may be behind the cache, and only the database's clock says when an object expires.
            if not isinstance(stored, Snapshot) or stored.as_of < cached.as_of:
                continue
            if not stored.version and cached.stored_object and cached.stored_object.expires_at is not None:
                continue
            self.checked += 1
            if stored.version != cached.version:
                self._suspects[sample.fetch.key] = _Suspect(sample, self._round + PATIENCE_ROUNDS)
            elif content_of(stored) != content_of(cached):
                wrong.append(sample)
        return wrong

    def _open(self, name: str) -> Database | None:
        """A remote region's nodes read its replica, since they may have no way to the primary."""
        region, layout = self._settings.region, self._watcher.view.layout
        urls = {
            each.database: each.url
            for each in targets_of(layout, self._watcher.catalog)
            if each.is_replica == (region is not None) and each.region == region
        }
        for gone in self._databases.keys() - urls.items():
            self._databases.pop(gone).close()
        if name in urls and (name, urls[name]) not in self._databases:
            is_own = region is None
            database = (
                Onlooker(self._own_databases.named(name, layout)) if is_own else Database(name, urls[name])
            )
            database.cluster_id, self._databases[name, urls[name]] = layout.cluster_id, database
        return self._databases.get((name, urls.get(name, "")))

    def _is_unchanged(self, sample: _Sample) -> bool:
        entry = self._cache.trusted(sample.fetch.key, is_use=False)
        return entry is not None and (entry.version, entry.as_of) == (sample.cached.version, sample.as_of)

    async def _mend(self, key: bytes) -> None:
        self.mismatches += 1
        log.warning("the cached copy of %s differs from the database, and is replaced", title_of_key(key))
        deadline = monotonic() + self._settings.request_timeout_s
        if not is_object_key(key):  # This corrects its count too, and has every node forget it.
            recount = of_edge(EdgeWrite(EdgeAction.RECOUNT, *split_list_key(key), 0))
            await self._follower.forwarder.deliver([recount], deadline)
        self._cache.forget(key)
        with suppress(TaoError):  # On its way it replaces the leader's copy, from which this node would fill.
            await self._follower.fills.read(Fetch(key), deadline)
