"""The entries of a node, and which of them are trusted.

An entry is *trusted* while the change stream is known to have told of every write to it. Distrust raises a
slot's floor above the entry's `trusted_at`, and so never visits entries.
"""

import secrets
from collections.abc import Callable
from typing import cast

from tao.cache.format.constants import ANSWERS, NEVER
from tao.cache.format.entry import Entry
from tao.cache.tables.lru import Lru
from tao.cache.tables.partitions import Partition
from tao.cache.tables.table import Table
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.slots import SLOT_COUNT
from tao.native import memory

# Each slot's words are side by side, so that a hit finds them in one cache line.
_TRUSTED_FROM = 0
_KEPT_FROM = 1
_SEQUENCE = 2
_WRITTEN = 3


class Entries:
    """The `open_` methods point a given view at an entry, if there is one of their kind."""

    def __init__(self, max_bytes: int, clock: Callable[[], float]) -> None:
        self.table = (
            Table(max_bytes, secrets.randbits(63)) if memory.compiled() else cast(Table, Lru(max_bytes))
        )
        self.partitions = self.table.partitions
        self.trust_clock = self.hits = 0
        self.restored_before = 0  # An entry with an earlier `trusted_at` came from a file.
        self._now = clock
        self._slots = bytearray(32 * SLOT_COUNT)

    def open_trusted(self, entry: Entry, space: int, id_: int, min_sequence: int, is_use: bool) -> bool:
        """Opens the header of a trusted entry that reflects its slot's writes up to `min_sequence`."""
        if not self.table.find_start(space, id_, is_use):
            return False
        entry.open_header(self.table.buffer, self.table.at)
        slot = slot_of_id(id_)
        if entry.doubted or not self.trusts(slot, entry.trusted_at) or self._has_expired(entry):
            return False
        return entry.as_of >= min_sequence or self.sequence(slot) >= min_sequence

    def open_body(self, entry: Entry) -> None:
        """Opens the rest of the entry. Call it straight after opening the header."""
        self.table.open_whole()
        entry.open_body(self.table.buffer, self.table.at)

    def open_kept(self, entry: Entry, space: int, id_: int) -> bool:
        """Opens the entry, whether it is trusted or not."""
        if not self.table.find_start(space, id_, True):
            return False
        entry.open_header(self.table.buffer, self.table.at)
        self.open_body(entry)
        if not self.is_kept(entry, id_):
            self.table.discard(space, id_)
            return False
        return True

    def is_kept(self, entry: Entry, id_: int) -> bool:
        return entry.trusted_at >= self._word(slot_of_id(id_), _KEPT_FROM) and not self._has_expired(entry)

    def is_restored(self, entry: Entry) -> bool:
        """Whether it came from a file and has not been confirmed since, so that it may be of any age."""
        return entry.trusted_at < self.restored_before

    def partition_of(self, space: int, entry: Entry, asker: Partition) -> Partition:
        """An object that does not exist has no type, so it counts for the namespace that asked for it."""
        if space < OBJECTS:
            return self.partitions.of_type(space)
        return self.partitions.of_type(entry.object_type) if entry.has_object else asker

    def recent_keys(self, limit: int) -> list[tuple[int, int]]:
        """The most recently used first. Partitions take turns."""
        keys: list[tuple[int, int]] = []
        for each in self.partitions.all:
            self.table.begin_walk(each)
        left = self.table.length
        while left and len(keys) < limit:
            for each in self.partitions.all:
                if self.table.walk_on(each):
                    left -= 1
                    if self.table.space != ANSWERS:
                        keys.append((self.table.space, self.table.id))
        return keys[:limit]

    def trusts(self, slot: int, trusted_at: int) -> bool:
        return trusted_at == self.trust_clock or trusted_at >= self._word(slot, _TRUSTED_FROM)

    def distrust(self, first_slot: int, last_slot: int, drop: bool) -> None:
        self.trust_clock += 1
        for slot in range(first_slot, last_slot + 1):
            self._raise(slot, _TRUSTED_FROM, self.trust_clock)
            self._raise(slot, _KEPT_FROM, self.trust_clock if drop else 0)

    def sequence(self, slot: int) -> int:
        """The sequence up to which the stream has reported the slot's writes."""
        return self._word(slot, _SEQUENCE)

    def note_sequences(self, sequences: dict[int, int]) -> None:
        for slot, sequence in sequences.items():
            self._raise(slot, _SEQUENCE, sequence)

    def written(self, slot: int) -> int:
        """The slot's latest write that was made through this node. No fill may be older."""
        return self._word(slot, _WRITTEN)

    def note_written(self, slot: int, sequence: int) -> None:
        self._raise(slot, _WRITTEN, sequence)

    def _has_expired(self, entry: Entry) -> bool:
        return entry.expires_at != NEVER and self._now() >= entry.expires_at

    def _word(self, slot: int, which: int) -> int:
        return memory.word(self._slots, 4 * slot + which)

    def _raise(self, slot: int, which: int, value: int) -> None:
        memory.set_word(self._slots, 4 * slot + which, max(value, self._word(slot, which)))
