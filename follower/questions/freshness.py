"""How fresh one read call's answers must be."""

from tao.cache.freshness.slot_checks import SlotChecks
from tao.cache.query import CacheQuery
from tao.model.keys import slot_of_id
from tao.model.tickets import GROUPS_BYTES, NAME_BYTES, SLOTS_PER_GROUP, STRONG, WIDE, read_ticket
from tao.native import memory

# Each query looks at each of a call's wide tickets, so tickets beyond this number are merged into the last.
_MAX_WIDE = 16


class RequiredFreshness:
    def __init__(self, checks: SlotChecks) -> None:
        self._checks = checks
        self._wide = bytearray()  # For each wide ticket: when it was first seen, and its groups.
        self.reset()

    def reset(self) -> None:
        self.strong = False
        self._sequences: dict[int, int] | None = None
        self._wide_count = 0

    def add_ticket(self, buffer: bytearray, at: int, size: int) -> None:
        if self._sequences is None:
            self._sequences = {}
        kind = read_ticket(buffer, at, size, self._sequences)
        self.strong |= kind == STRONG
        if kind == WIDE:
            self._add_wide(buffer, at + 1)

    def add_sequences(self, sequences: dict[int, int]) -> None:
        """Demands these sequences, as a ticket would."""
        if self._sequences is None:
            self._sequences = {}
        for slot, sequence in sequences.items():
            self._sequences[slot] = max(sequence, self._sequences.get(slot, 0))

    def _add_wide(self, buffer: bytearray, at: int) -> None:
        if self._wide_count < _MAX_WIDE:
            self._wide[self._wide_count * (8 + GROUPS_BYTES) :] = bytes(8 + GROUPS_BYTES)
            self._wide_count += 1
        wide, start = self._wide, (self._wide_count - 1) * (8 + GROUPS_BYTES)
        seen_at = self._checks.first_seen(memory.to_bytes(buffer, at, NAME_BYTES))
        memory.store(wide, start, 8, max(seen_at, memory.load(wide, start, 8)))
        for word in range(GROUPS_BYTES >> 3):
            bits, place = memory.load(buffer, at + NAME_BYTES + 8 * word, 8), start + 8 + 8 * word
            memory.store(wide, place, 8, bits | memory.load(wide, place, 8))

    def needs_database(self, query: CacheQuery) -> bool:
        if self.strong or not self._wide_count:
            return self.strong
        return self._checks.checked_at(slot_of_id(query.id)) < self.check_since(query)

    def check_since(self, query: CacheQuery) -> int:
        """When the newest wide ticket that covers the query's slot was first seen, or 0."""
        group, latest = slot_of_id(query.id) // SLOTS_PER_GROUP, 0
        for number in range(self._wide_count):
            start = number * (8 + GROUPS_BYTES)
            if memory.byte(self._wide, start + 8 + (group >> 3)) >> (group & 7) & 1:
                latest = max(latest, memory.load(self._wide, start, 8))
        return latest

    def min_sequence(self, query: CacheQuery) -> int:
        """The answer must reflect the slot's writes up to this."""
        if self._sequences is None:
            return query.floor
        slot = slot_of_id(query.id)
        sequence = self._sequences.get(slot, 0)
        if self._wide_count and self.check_since(query):
            return max(sequence, self._checks.sequence(slot))
        return sequence
