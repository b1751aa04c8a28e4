"""A node's cache: its entries, and the rules that keep them from staying stale.

- A distrusted entry is kept: one look at its version can confirm it, and it can be served when
  nothing better is to be had.
- Changes that arrive during a fill are applied to its result. Whatever says only that the key *may*
  have changed spoils the fill, which then answers those who waited for it and is not kept.
"""

import random
from collections.abc import Callable, Iterable
from time import monotonic

from tao.cache.bounds import Bounds
from tao.cache.contents.answers import Answers
from tao.cache.contents.revisions import changed_list, changed_object, joined, trimmed
from tao.cache.contents.snapshots import to_entry, to_snapshot
from tao.cache.contents.whole_lists import WholeLists
from tao.cache.entries import Entries
from tao.cache.fill import Fill
from tao.cache.format.constants import NEVER
from tao.cache.format.entry import Entry
from tao.cache.freshness.slot_checks import SlotChecks
from tao.cache.freshness.transactions import RecentTransactions
from tao.cache.hot import HotKeys
from tao.cache.query import CacheQuery
from tao.cache.tables.partitions import Partition
from tao.messages.peer import CachedEntry, Change, Event, Fetch, SlotSpan, Snapshot
from tao.messages.public import NamespaceStats
from tao.model.keys import OBJECTS, id_of, join_key, slot_of_id, slot_of_key, space_of
from tao.model.slots import SLOT_COUNT

ALL_SLOTS = (SlotSpan(0, SLOT_COUNT - 1),)

_MAX_CHANGES_DURING_FILL = 1000
# Strong reads, and those of another shard's keys, never share, so a key can have thousands of fills.
_FILLS_TRIED_FOR_JOINING = 8
# In bytes that take as long to copy.
_COST_OF_ENTRY = 16_000
_COST_OF_ROW = 200


class Cache:
    """An entry that `trusted` or `peek` returns is a view, which lasts only until the cache is next used."""

    def __init__(
        self,
        max_bytes: int,
        bounds: Bounds,
        ttl_s: float | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.bounds = bounds
        self.hot = HotKeys(clock)
        self.entries = Entries(max_bytes, clock)
        self.answers = Answers(self.entries)
        self.checks = SlotChecks()
        self.transactions = RecentTransactions(clock)
        self.whole_lists = WholeLists(bounds)
        self._table = self.entries.table
        self._ttl_s = NEVER if ttl_s is None else ttl_s
        self._now = clock
        self._fills: dict[bytes, dict[Fill, None]] = {}  # Oldest first.
        self._view = Entry()

    def counters(self) -> dict[str, int]:
        return {
            "cache_hits": self.entries.hits,
            "cache_evictions": self._table.evictions,
            "cache_entries": self._table.length,
            "cache_bytes": self._table.bytes,
        }

    def namespace_stats(self) -> list[NamespaceStats] | None:
        partitions = self.entries.partitions
        return [_stats_of(each) for each in partitions.all if each.name] if partitions.is_divided else None

    def trusted(self, key: bytes, min_sequence: int = 0, *, is_use: bool = True) -> Entry | None:
        entry = Entry()
        return entry if self.open_trusted(entry, space_of(key), id_of(key), min_sequence, is_use) else None

    def open_trusted(self, entry: Entry, space: int, id_: int, min_sequence: int, is_use: bool) -> bool:
        if not self.entries.open_trusted(entry, space, id_, min_sequence, is_use):
            return False
        self.entries.open_body(entry)
        return True

    def peek(self, key: bytes) -> Entry | None:
        """The entry, trusted or not."""
        entry = Entry()
        return entry if self.entries.open_kept(entry, space_of(key), id_of(key)) else None

    def extract(self, trusted: Entry, fetch: Fetch) -> Snapshot | None:
        as_of = max(trusted.as_of, self.entries.sequence(slot_of_key(fetch.key)))
        snapshot = to_snapshot(trusted, fetch, as_of, self._now())
        query = _exact_query(fetch) if snapshot is None else None
        if query is not None and self.answers.open(query, trusted.version, self._view):
            return to_snapshot(self._view, fetch, as_of, self._now())
        return snapshot

    def recent_keys(self, limit: int) -> Iterable[bytes]:
        return [join_key(space, id_) for space, id_ in self.entries.recent_keys(limit)]

    def sample_keys(self, count: int, among_recent: int) -> list[bytes]:
        recent = self.entries.recent_keys(among_recent)
        return [join_key(space, id_) for space, id_ in random.sample(recent, min(count, len(recent)))]

    def export(self, key: bytes) -> CachedEntry | None:
        """A trusted entry, as a fetch and its answer. It does not count as a use."""
        if (entry := self.trusted(key, is_use=False)) is None:
            return None
        points = entry.rows.to_ids(entry.prefix, entry.prefix + entry.points)
        fetch = Fetch(key, entry.prefix, points or None)
        snapshot = self.extract(entry, fetch)
        return None if snapshot is None else CachedEntry(fetch, snapshot)

    def adopt(self, cached: CachedEntry) -> None:
        """Keeps another node's entry, to be checked before its first use.

        It may be served unchecked during an outage, so it must reflect the writes made through this node.
        """
        fill = self._new_fill(cached.fetch)
        is_recent = cached.snapshot.as_of >= self.entries.written(fill.slot)
        if is_recent and not self._table.find(fill.space, fill.id, False):
            self._keep(fill.space, fill.id, self._entry_from(fill, cached.snapshot), None)
            self.doubt(cached.fetch.key)

    def concerns(self, key: bytes) -> bool:
        return key in self._fills or self._table.find(space_of(key), id_of(key), False)

    def note_write(self, key: bytes, slot: int, sequence: int, is_seen: bool) -> None:
        """Makes sure that nothing older is shown than a write that was made through this node.

        `is_seen` says that the write's change has been applied. A distrusted entry is dropped even so, since
        it may have missed an earlier change and could still be served during an outage.
        """
        self.entries.note_written(slot, sequence)
        space, id_ = space_of(key), id_of(key)
        if not is_seen or (
            self._table.find(space, id_, False)
            and not self.entries.open_trusted(self._view, space, id_, 0, False)
        ):
            self._discard(key)

    def apply(self, event: Event) -> None:
        budget = self.bounds.max_rewritten
        for change in event.changes:
            budget -= self._apply_change(change, budget > 0)
        for key in event.doubted_keys or ():
            self.doubt(key)
        if event.doubted_slots:
            self.doubt_slots(event.doubted_slots)
        if event.dropped_slots:
            self.drop_slots(event.dropped_slots)
        if event.sequences:
            self.entries.note_sequences(event.sequences)
        self.transactions.follow(event)

    def state(self) -> Event:
        """What a node that starts to follow this one's stream must know of each slot."""
        sequences = {}
        for slot in range(SLOT_COUNT):
            if sequence := self.entries.sequence(slot):
                sequences[slot] = sequence
        held_back, transacted = dict(self.transactions.held_back), self.transactions.recent_slots()
        return Event(sequences=sequences, held_back=held_back, transacted_slots=transacted)

    def forget(self, key: bytes) -> None:
        self.answers.forget_slot(slot_of_key(key))
        self._discard(key)

    def _discard(self, key: bytes) -> None:
        self._spoil_fills(key)
        self._table.discard(space_of(key), id_of(key))

    def doubt(self, key: bytes) -> None:
        self._spoil_fills(key)
        if (entry := self.peek(key)) is not None:
            entry.doubt()

    def doubt_slots(self, spans: Iterable[SlotSpan]) -> None:
        self.transactions.note_doubt()
        for span in spans:
            self.entries.distrust(span.first_slot, span.last_slot, False)

    def drop_slots(self, spans: Iterable[SlotSpan]) -> None:
        self.transactions.note_doubt()
        for span in spans:
            self.entries.distrust(span.first_slot, span.last_slot, True)

    def begin_fill(self, fetch: Fetch) -> Fill:
        fill = self._new_fill(fetch)
        fill.check_clock = self.checks.clock if fetch.strong else 0
        self._fills.setdefault(fetch.key, {})[fill] = None
        return fill

    def joinable_fill(self, fetch: Fetch, check_since: int = 0) -> Fill | None:
        """A fill under way whose answer will do, and is no older than anything this node has heard.

        1. A fill of list L reads version 5, and its reply is slow.
        2. A caller writes L, making version 6, and is acknowledged.
        3. That caller reads L. It must not be given the first fill's answer, so it starts another.

        A strong fill must begin after the read that asks for it or, if that is only for a wide ticket, after
        `check_since`.
        """
        tries = _FILLS_TRIED_FOR_JOINING
        for fill in reversed(self._fills[fetch.key]) if fetch.key in self._fills else ():
            is_recent = not fetch.strong or 0 < check_since <= fill.check_clock
            if is_recent and not fill.changes and self._is_sound(fill) and _covers(fill.fetch, fetch):
                return fill
            tries -= 1
            if not tries:
                break
        return None

    def abandon_fill(self, fill: Fill) -> None:
        fills = self._fills[fill.fetch.key]
        del fills[fill]
        if not fills:
            del self._fills[fill.fetch.key]

    def finish_fill(self, fill: Fill, snapshot: Snapshot) -> Entry:
        """Keeps the result if that is safe. Returns an entry of the caller's own, with all that is known."""
        self.abandon_fill(fill)
        if fill.check_clock:
            self.checks.note(fill.slot, fill.check_clock, snapshot.as_of)
        key, space, id_ = fill.fetch.key, fill.space, fill.id
        cached = self._view if self.entries.open_kept(self._view, space, id_) else None
        fetched = self._entry_from(fill, snapshot)
        answer = self._join(space, fetched, cached)
        if not self._is_sound(fill):
            # No sound fill ever comes for another shard's key, so an outdated entry is dropped here. It must
            # not be served as a fallback.
            outdated = cached is not None and cached.version != answer.version and cached.as_of < answer.as_of
            if outdated and self.trusted(key) is None:
                self._table.discard(space, id_)
            return answer
        entry = self._with_changes(answer, fill, cached) if fill.changes else answer
        if entry is not None:
            newer = None if cached is None else self.trusted(key)
            if newer is None or newer.version == entry.version or newer.as_of <= entry.as_of:
                self._keep(space, id_, entry, fill.fetch.asked_in)
                if entry.version == fetched.version:
                    self._keep_answer(fill, fetched)
        return answer

    def _keep_answer(self, fill: Fill, fetched: Entry) -> None:
        """Keeps the answer even if the list's entry has these rows, since later fills may push them out."""
        query = _exact_query(fill.fetch)
        if query is not None:
            self.answers.keep(query, fetched, self.entries.partitions.of_type(fill.space))

    def _with_changes(self, answer: Entry, fill: Fill, cached: Entry | None) -> Entry | None:
        entry, budget = trimmed(answer, self.bounds), self.bounds.max_rewritten
        for change in fill.changes:
            if change.after > entry.as_of:
                budget -= _cost(entry)
                changed = self._changed(fill.space, entry, change) if budget > 0 else None
                if changed is None:
                    return None
                entry = changed
        return self._join(fill.space, entry, cached)

    def _new_fill(self, fetch: Fetch) -> Fill:
        id_ = id_of(fetch.key)
        return Fill(fetch, space_of(fetch.key), id_, slot_of_id(id_), self.entries.trust_clock, self._now())

    def _keep(self, space: int, id_: int, entry: Entry, asker: str | None) -> None:
        partitions = self.entries.partitions
        partition = partitions.default
        if partitions.is_divided:
            is_there = self._table.find(space, id_, False)
            usual = partitions.all[self._table.partition_number] if is_there else partitions.named(asker)
            partition = self.entries.partition_of(space, entry, usual)
            if asker is not None and not is_there and partition is not usual:
                return  # Asking for another namespace's objects must not evict that namespace's entries.
        self._table.put(space, id_, trimmed(entry, self.bounds).buffer, partition)

    def _is_sound(self, fill: Fill) -> bool:
        return not fill.spoiled and self.entries.trusts(fill.slot, fill.trusted_at)

    def _spoil_fills(self, key: bytes) -> None:
        for fill in self._fills.get(key, ()):
            fill.spoiled = True

    def _apply_change(self, change: Change, may_rewrite: bool) -> int:
        """Applies one change, and returns its cost."""
        for fill in self._fills.get(change.key, ()):
            if len(fill.changes) < _MAX_CHANGES_DURING_FILL:
                fill.changes.append(change)
            else:
                fill.spoiled = True
        space, id_, cached = space_of(change.key), id_of(change.key), self._view
        if not self.entries.open_kept(cached, space, id_) or change.after <= cached.as_of:
            return 0
        cost = _cost(cached)
        entry = self._changed(space, cached, change) if may_rewrite else None
        if entry is not None:
            self._keep(space, id_, entry, None)
        else:
            self._table.discard(space, id_)
        return cost

    def _changed(self, space: int, entry: Entry, change: Change) -> Entry | None:
        if change.opaque:
            return None
        if space == OBJECTS:
            return changed_object(entry, change)
        most = self.bounds.max_prefix
        if entry.prefix > most:
            most = self.whole_lists.prefix_after_change(change.key)
        return changed_list(entry, change, most)

    def _join(self, space: int, entry: Entry, cached: Entry | None) -> Entry:
        """Merges a fill with what was cached, but only if both are of the same version."""
        if cached is None or cached.version != entry.version or space == OBJECTS:
            return entry
        return joined(entry, cached, self.bounds)

    def _entry_from(self, fill: Fill, snapshot: Snapshot) -> Entry:
        # Lifetimes count from the start of the fill, so that no delay can lengthen them.
        life_s = self._ttl_s if snapshot.life_ms is None else min(self._ttl_s, snapshot.life_ms / 1000)
        return to_entry(fill.fetch, snapshot, fill.trusted_at, fill.began + life_s)


def _stats_of(part: Partition) -> NamespaceStats:
    counters = {
        "cache_bytes": part.bytes,
        "cache_entries": part.length,
        "cache_evictions": part.evictions,
        "cache_hits": part.hits,
        "cache_misses": part.misses,
        "calls": part.calls,
    }
    return NamespaceStats(part.name or "", counters, part.quota if part.quota >= 0 else None)


def _exact_query(fetch: Fetch) -> CacheQuery | None:
    """The query of which this is the exact fetch, if that asks for rows."""
    if fetch.prefix or (fetch.page is None) == (fetch.to_ids is None):
        return None
    query = CacheQuery()
    query.space, query.id = space_of(fetch.key), id_of(fetch.key)
    if fetch.page is None:
        query.load_lookup(fetch.to_ids or [])
    else:
        query.load_page(fetch.page)
    return query


def _cost(entry: Entry) -> int:
    """The cost of rewriting the entry."""
    return _COST_OF_ENTRY + entry.size + _COST_OF_ROW * entry.rows.length


def _covers(running: Fetch, wanted: Fetch) -> bool:
    return (
        wanted.min_sequence <= running.min_sequence
        and wanted.prefix <= running.prefix
        and (
            wanted.to_ids is None
            or (wanted.to_ids == running.to_ids and wanted.with_data <= running.with_data)
        )
        and (wanted.page is None or wanted.page == running.page)
    )
