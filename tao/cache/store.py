"""A node's cache: an LRU bounded in bytes, and the rules that keep it from staying stale.

- An entry is *trusted* while the change stream is known to have told of every write to it. Distrust
  raises a slot's floor above the entry's `trusted_at`, and so never visits entries.
- A distrusted entry is kept: one look at its version can confirm it, and it can be served when
  nothing better is to be had.
- Changes that arrive during a fill are applied to its result. Whatever says only that the key *may*
  have changed spoils the fill, which then answers those who waited for it and is not kept.
"""

from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from time import monotonic

from msgspec.structs import replace

from tao.cache import packed
from tao.cache.entry import Bounds
from tao.cache.hot import HotKeys
from tao.cache.lists import ListEntry, PageResult
from tao.cache.lru import Lru
from tao.cache.objects import ObjectEntry
from tao.keys import is_object_key, slot_of_key
from tao.slots import SLOT_COUNT
from tao.wire.peer_messages import CachedEntry, Change, Event, Fetch, SlotSpan, Snapshot

Entry = ListEntry | ObjectEntry

ALL_SLOTS = (SlotSpan(0, SLOT_COUNT - 1),)

# The key, an entry with nothing in it, and the LRU's three dicts, which stay sparse as keys come and go.
_ENTRY_OVERHEAD = 600
_MAX_CHANGES_DURING_FILL = 1000
# Strong reads, and those of another shard's keys, never share, so a key can have thousands of fills.
_FILLS_TRIED_FOR_JOINING = 8
_DOUBTED = -1
_SLOTS = list(range(SLOT_COUNT))  # Entries share these ints.


@dataclass(slots=True, eq=False)
class Fill:
    """A fetch under way, and what has happened to its key since it began."""

    fetch: Fetch
    slot: int
    trusted_at: int
    began: float
    changes: list[Change] = field(default_factory=list)
    spoiled: bool = False


def _size(entry: Entry) -> int:
    return _ENTRY_OVERHEAD + entry.size_in_bytes()


class Cache:
    def __init__(
        self,
        max_bytes: int,
        bounds: Bounds,
        ttl_s: float | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.bounds = bounds
        self.hits = 0
        self.hot = HotKeys(clock)
        self._lru = Lru(max_bytes, _size)
        self._lookups, self._segments = self._lru.lookups, len(self._lru.lookups)
        self._ttl_s = ttl_s
        self._now = clock
        self._trust_clock = 0
        self._trusted_from = [0] * SLOT_COUNT
        self._kept_from = [0] * SLOT_COUNT
        self._sequences = array("q", bytes(8 * SLOT_COUNT))
        # By slot: the latest write that was made through this node. No fill may be older.
        self.written = array("q", bytes(8 * SLOT_COUNT))
        self._fills: dict[bytes, dict[Fill, None]] = {}  # Oldest first.

    def counters(self) -> dict[str, int]:
        return {"cache_hits": self.hits, **self._lru.counters()}

    def trusted(self, key: bytes) -> Entry | None:
        find, touch = self._lookups[hash(key) % self._segments]
        entry = find(key)
        if entry is None:
            return None
        touch(key)
        if entry.trusted_at >= self._trusted_from[entry.slot] and (
            entry.expires_at is None or self._now() < entry.expires_at
        ):
            return entry
        return None

    def peek(self, key: bytes) -> Entry | None:
        """The entry, trusted or not."""
        entry = self._lru.get(key)
        if entry is None:
            return None
        # A doubted entry no longer says when it was confirmed, so it holds that as a negative.
        confirmed_at = entry.trusted_at if entry.trusted_at >= 0 else _DOUBTED - entry.trusted_at
        expired = entry.expires_at is not None and self._now() >= entry.expires_at
        if expired or confirmed_at < self._kept_from[entry.slot]:
            self._lru.discard(key)
            return None
        return entry

    def sequence_of(self, trusted: Entry) -> int:
        """The slot's writes up to this sequence are all reflected in the entry."""
        return max(trusted.as_of, self._sequences[trusted.slot])

    def extract(self, trusted: Entry, fetch: Fetch) -> Snapshot | None:
        return trusted.extract(fetch, self.sequence_of(trusted), self._now())

    def recent_keys(self, limit: int) -> list[bytes]:
        return list(islice(self._lru.recent_keys(), limit))

    def export(self, key: bytes) -> CachedEntry | None:
        """A trusted entry, as a fetch and its answer. It does not count as a use."""
        entry = self._lru.get_quietly(key)
        if entry is None or entry.trusted_at < self._trusted_from[entry.slot]:
            return None
        if entry.expires_at is not None and self._now() >= entry.expires_at:
            return None
        fetch = Fetch(key)
        if isinstance(entry, ListEntry):
            fetch.prefix, fetch.to_ids = packed.length(entry.prefix), list(entry.points or ()) or None
        snapshot = self.extract(entry, fetch)
        return None if snapshot is None else CachedEntry(fetch, snapshot)

    def adopt(self, cached: CachedEntry) -> None:
        """Keeps another node's entry, to be checked before its first use."""
        if self._lru.get_quietly(key := cached.fetch.key) is None:
            fill = Fill(cached.fetch, _SLOTS[slot_of_key(key)], self._trust_clock, self._now())
            self._lru.put(key, self._entry_from(fill, cached.snapshot).trimmed(self.bounds))
            self.doubt(key)

    def concerns(self, key: bytes) -> bool:
        return self._lru.get_quietly(key) is not None or key in self._fills

    def apply(self, event: Event) -> None:
        for change in event.changes:
            self._apply_change(change)
        for key in event.doubted_keys or ():
            self.doubt(key)
        if event.doubted_slots:
            self.doubt_slots(event.doubted_slots)
        if event.dropped_slots:
            self.drop_slots(event.dropped_slots)
        for slot, sequence in (event.sequences or {}).items():
            self._sequences[slot] = max(sequence, self._sequences[slot])

    def forget(self, key: bytes) -> None:
        self._spoil_fills(key)
        self._lru.discard(key)

    def doubt(self, key: bytes) -> None:
        self._spoil_fills(key)
        entry = self._lru.get(key)
        if entry is not None and entry.trusted_at >= 0:
            self._lru.put(key, replace(entry, trusted_at=_DOUBTED - entry.trusted_at))

    def doubt_slots(self, spans: Iterable[SlotSpan]) -> None:
        self._raise_floors(spans, self._trusted_from)

    def drop_slots(self, spans: Iterable[SlotSpan]) -> None:
        self._raise_floors(spans, self._trusted_from, self._kept_from)

    def begin_fill(self, fetch: Fetch) -> Fill:
        fill = Fill(fetch, _SLOTS[slot_of_key(fetch.key)], self._trust_clock, self._now())
        self._fills.setdefault(fetch.key, {})[fill] = None
        return fill

    def joinable_fill(self, fetch: Fetch) -> Fill | None:
        """A fill under way whose answer will do, and is no older than anything this node has heard.

        1. A fill of list L reads version 5, and its reply is slow.
        2. A caller writes L, making version 6, and is acknowledged.
        3. That caller reads L. It must not be given the first fill's answer, so it starts another.
        """
        for fill in islice(reversed(self._fills.get(fetch.key, {})), _FILLS_TRIED_FOR_JOINING):
            if not fill.changes and self._is_sound(fill) and _covers(fill.fetch, fetch):
                return fill
        return None

    def abandon_fill(self, fill: Fill) -> None:
        fills = self._fills[fill.fetch.key]
        del fills[fill]
        if not fills:
            del self._fills[fill.fetch.key]

    def finish_fill(self, fill: Fill, snapshot: Snapshot) -> Entry:
        """Keeps the result if that is safe. Returns an entry that answers the fetch."""
        self.abandon_fill(fill)
        key = fill.fetch.key
        cached = self.peek(key)
        answer = _join(self._entry_from(fill, snapshot), cached)
        if not self._is_sound(fill):
            # For another shard's key no sound fill ever comes, and what is outdated must not be a fallback.
            outdated = cached and cached.version != answer.version and cached.as_of < answer.as_of
            if outdated and self.trusted(key) is None:
                self._lru.discard(key)
            return answer
        entry: Entry | None = answer
        for change in fill.changes:
            entry = entry and self._changed(entry, change)
        if entry is not None:
            if fill.changes:
                entry = _join(entry, cached)
            newer = self.trusted(key)
            if newer is None or newer.version == entry.version or newer.as_of <= entry.as_of:
                self._lru.put(key, entry.trimmed(self.bounds))
        return answer

    def _is_sound(self, fill: Fill) -> bool:
        return not fill.spoiled and fill.trusted_at >= self._trusted_from[fill.slot]

    def _spoil_fills(self, key: bytes) -> None:
        for fill in self._fills.get(key, ()):
            fill.spoiled = True

    def _raise_floors(self, spans: Iterable[SlotSpan], *floors: list[int]) -> None:
        self._trust_clock += 1
        for span in spans:
            raised = [self._trust_clock] * (span.last_slot - span.first_slot + 1)
            for floor in floors:
                floor[span.first_slot : span.last_slot + 1] = raised

    def _apply_change(self, change: Change) -> None:
        for fill in self._fills.get(change.key, ()):
            if len(fill.changes) < _MAX_CHANGES_DURING_FILL:
                fill.changes.append(change)
            else:
                fill.spoiled = True
        if (cached := self._lru.get(change.key)) is not None:
            entry = self._changed(cached, change)
            if entry is None:
                self._lru.discard(change.key)
            else:
                self._lru.put(change.key, entry)

    def _changed(self, entry: Entry, change: Change) -> Entry | None:
        if change.after <= entry.as_of:
            return entry
        return None if change.opaque else entry.changed(change, self.bounds)

    def _entry_from(self, fill: Fill, snapshot: Snapshot) -> Entry:
        # Lifetimes count from the start of the fill, so that no delay can lengthen them.
        lifetimes = [] if self._ttl_s is None else [self._ttl_s]
        if snapshot.life_ms is not None:
            lifetimes.append(snapshot.life_ms / 1000)
        expires_at = fill.began + min(lifetimes) if lifetimes else None
        common = (snapshot.version, snapshot.as_of, fill.slot, fill.trusted_at, expires_at)
        fetch = fill.fetch
        if is_object_key(fetch.key):
            return ObjectEntry(*common, snapshot.stored_object)
        prefix = snapshot.prefix if snapshot.prefix and snapshot.prefix.to_ids else packed.NO_EDGES
        entry = ListEntry(*common, snapshot.count, prefix)
        if fetch.to_ids is not None:
            entry.points = dict.fromkeys(fetch.to_ids)
            entry.points.update((row.to_id, row) for row in packed.rows(snapshot.found or packed.NO_EDGES))
        if fetch.page is not None:
            entry.pages = (PageResult(fetch.page, snapshot.page or packed.NO_EDGES, snapshot.page_cut),)
        return entry


def _join(entry: Entry, cached: Entry | None) -> Entry:
    """Parts read at different versions are never joined."""
    if isinstance(entry, ListEntry) and isinstance(cached, ListEntry) and entry.version == cached.version:
        return entry.joined(cached)
    return entry


def _covers(running: Fetch, wanted: Fetch) -> bool:
    return (
        not wanted.strong  # It must begin after the read that asks for it.
        and wanted.min_sequence <= running.min_sequence
        and wanted.prefix <= running.prefix
        and (
            wanted.to_ids is None
            or (wanted.to_ids == running.to_ids and wanted.with_data <= running.with_data)
        )
        and (wanted.page is None or wanted.page == running.page)
    )
