"""Watches the answers that one node gives to an atomic read, and makes the evidence for them.

An answer is *exact* if it shows its key just as the stream has left it. An answer that a fill has put ahead
of the stream could show a transaction that the node has yet to hear of.
"""

from tao.cache.entries import Entries
from tao.cache.format.entry import Entry
from tao.cache.freshness.transactions import RecentTransactions
from tao.model.atomic import evidence
from tao.model.atomic.evidence import MAX_READ_S
from tao.model.errors import InvalidArgument
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.slots import SLOT_COUNT
from tao.native import memory

_CANNOT_TELL = b""


class Witness:
    """Call `begin`, `note` for each answer, and then `is_atomic` or, for a part, `evidence`."""

    def __init__(self, entries: Entries, recent: RecentTransactions) -> None:
        self.recent = recent
        self._entries = entries
        self._answers = bytearray()  # Three words each: the slot, its sequence, and how far it is settled.
        self._packed = bytearray()
        self.part_of: bytes | None = None

    def begin(self, part_of: bytes | None) -> None:
        """`part_of` has the slots of the whole read, if this node does not see all of its answers."""
        if part_of is not None and len(part_of) % 2:
            raise InvalidArgument("partOf must have two bytes for each slot")
        self.part_of = part_of
        self._began = self.recent.clock()
        self._events = self.recent.events
        self._was_fresh = self.recent.is_fresh(self._began)
        self._count, self._is_exact, self._is_held_back = 0, self.recent.is_complete, False
        self._others: list[bytes | None] | None = None

    def note(self, space: int, id_: int, entry: Entry, is_hit: bool) -> None:
        slot = slot_of_id(id_)
        sequence = settled = self._entries.sequence(slot)
        changed_at = entry.as_of if space == OBJECTS and not entry.has_object else entry.version
        if changed_at > sequence or not (is_hit or entry.as_of >= sequence):
            self._is_exact = False
        if self.recent.held_back and slot in self.recent.held_back:
            settled, self._is_held_back = self.recent.held_back[slot], True
        memory.reserve(self._answers, 24 * self._count + 24)
        memory.set_word(self._answers, 3 * self._count, slot)
        memory.set_word(self._answers, 3 * self._count + 1, sequence)
        memory.set_word(self._answers, 3 * self._count + 2, settled)
        self._count += 1

    def doubt(self) -> None:
        """Call this for an answer that came by a way which the stream does not cover."""
        self._is_exact = False

    def add_part(self, its_evidence: bytes | None) -> None:
        if self._others is None:
            self._others = []
        self._others.append(its_evidence)

    def is_atomic(self) -> bool:
        if self._others is not None:
            return evidence.is_atomic([self.evidence(), *self._others])
        # Exact answers at one place in one stream are a snapshot, except for what the intents will add.
        is_snapshot = self._is_exact and self._events == self.recent.events and not self._is_held_back
        return (is_snapshot and self.recent.is_unbroken()) or evidence.is_atomic([self.evidence()])

    def evidence(self) -> bytes:
        now, recent = self.recent.clock(), self.recent
        if not self._is_exact or now - self._began > MAX_READ_S or (self._count and not self._was_fresh):
            return _CANNOT_TELL
        if self._events != recent.events and self._has_slot_changed():
            return _CANNOT_TELL
        now_ms = int(1000 * now)
        needs: dict[int, int] = {}
        among = None
        for index in range(self._count if recent.has_any(now_ms) else 0):
            slot = memory.word(self._answers, 3 * index)
            if recent.has_unknown(slot, now_ms):
                return _CANNOT_TELL
            if recent.has_recent(slot, now_ms):
                among = self._whole_slots() if among is None else among
                recent.add_needs(slot, among, needs)
        return self._pack(needs)

    def _has_slot_changed(self) -> bool:
        """Whether a slot changed between two answers. The stream does not report one-slot transactions."""
        sequences: dict[int, int] = {}
        for index in range(self._count):
            sequence = memory.word(self._answers, 3 * index + 1)
            if sequences.setdefault(memory.word(self._answers, 3 * index), sequence) != sequence:
                return True
        return False

    def _whole_slots(self) -> set[int]:
        slots, part_of = set(), self.part_of
        if part_of is None:
            for index in range(self._count):
                slots.add(memory.word(self._answers, 3 * index))
        else:
            for index in range(len(part_of) >> 1):
                slots.add(memory.load_from_bytes(part_of, 2 * index, 2) & SLOT_COUNT - 1)
        return slots

    def _pack(self, needs: dict[int, int]) -> bytes:
        packed = self._packed
        at = memory.append(packed, 0, 2, len(needs))
        for slot, sequence in needs.items():
            at = memory.append(packed, memory.append(packed, at, 2, slot), 8, sequence)
        for index in range(self._count):
            at = memory.append(packed, at, 2, memory.word(self._answers, 3 * index))
            at = memory.append(packed, at, 8, memory.word(self._answers, 3 * index + 2))
        return memory.to_bytes(packed, 0, at)
