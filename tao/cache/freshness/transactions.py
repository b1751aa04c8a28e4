"""The transactions that a node's stream has lately reported, by which atomic reads notice a fracture.

This follows RAMP-TAO (Cheng and others, VLDB 2021), with sequences in place of timestamps. A transaction has
a sequence in each slot that it writes. A read that sees the transaction in one slot must find each other slot
*settled* that far: the stream has passed that sequence, and no intent up to it is still waiting to be
applied.
"""

from collections.abc import Callable
from math import inf

from tao.messages.peer import Event
from tao.model.atomic.evidence import MAX_LAG_S, REMEMBERED_S
from tao.model.slots import SLOT_COUNT
from tao.native import memory

# A slot keeps the sequences of a larger transaction by reference. Merging them into each of its slots would
# take time in the square of their number.
_MAX_MERGED = 16
# Each slot's two words: until when it has transactions, and until when some of those are unknown.
_KNOWN = 0
_UNKNOWN = 1


class RecentTransactions:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.is_complete = False  # Every node of the cluster tells of its transactions.
        # The node sets this to its subscription's `complete_until`.
        self.complete_until: Callable[[], float] = lambda: -inf
        self.events = 0  # Rises whenever the stream or a doubt may have changed an entry.
        self.held_back: dict[int, int] = {}  # As in an Event.
        self.clock = clock
        self._until_ms = bytearray(16 * SLOT_COUNT)
        self._any_until_ms = 0
        # By slot: the merged sequences of its small transactions, and then those of each large one.
        self._newer: dict[int, list[dict[int, int]]] = {}
        self._older: dict[int, list[dict[int, int]]] = {}
        self._newer_since = self._doubted_at = clock()
        self._complete_until = -inf

    def follow(self, event: Event) -> None:
        self.events += 1
        if event.sequences and self.held_back:
            for slot in event.sequences:
                self.held_back.pop(slot, None)
        if event.held_back:
            self.held_back.update(event.held_back)
        if event.transactions or event.transacted_slots:
            self._remember(event)

    def note_doubt(self) -> None:
        """The stream may have missed changes to some slots."""
        self.events += 1
        self._doubted_at = self.clock()

    def is_fresh(self, now: float) -> bool:
        return self._is_complete_until(now - MAX_LAG_S)

    def is_unbroken(self) -> bool:
        """Whether the stream has told of every slot since it was last doubted, however long ago that was."""
        return self._is_complete_until(self._doubted_at)

    def recent_slots(self) -> list[int]:
        now_ms = int(1000 * self.clock())
        slots = range(SLOT_COUNT if self._any_until_ms > now_ms else 0)
        return [slot for slot in slots if self.has_recent(slot, now_ms) or self.has_unknown(slot, now_ms)]

    def has_any(self, now_ms: int) -> bool:
        return self._any_until_ms > now_ms

    def has_recent(self, slot: int, now_ms: int) -> bool:
        return memory.word(self._until_ms, 2 * slot + _KNOWN) > now_ms

    def has_unknown(self, slot: int, now_ms: int) -> bool:
        return memory.word(self._until_ms, 2 * slot + _UNKNOWN) > now_ms

    def add_needs(self, slot: int, among: set[int], needs: dict[int, int]) -> None:
        """Raises `needs` to the sequences that the slot's transactions have in the other slots."""
        for generation in (self._newer, self._older):
            for sequences in generation.get(slot, ()):
                for other in sequences if len(sequences) <= len(among) else among:
                    if other in among and other in sequences and other != slot:
                        needs[other] = max(sequences[other], needs.get(other, 0))

    def _is_complete_until(self, time: float) -> bool:
        if self._complete_until < time:
            self._complete_until = max(self._complete_until, self.complete_until())
        return self._complete_until >= time

    def _remember(self, event: Event) -> None:
        now = self.clock()
        if now - self._newer_since > REMEMBERED_S:
            self._newer, self._older, self._newer_since = {}, self._newer, now
        self._any_until_ms = until_ms = int(1000 * (now + REMEMBERED_S)) + 1
        for slot in event.transacted_slots or ():
            memory.set_word(self._until_ms, 2 * slot + _UNKNOWN, until_ms)
        written = event.sequences or {}
        for sequences in event.transactions or ():
            for slot in sequences:
                if slot in written:
                    memory.set_word(self._until_ms, 2 * slot + _KNOWN, until_ms)
                    self._add(slot, sequences)

    def _add(self, slot: int, sequences: dict[int, int]) -> None:
        known = self._newer.get(slot)
        if known is None:
            known = self._newer[slot] = [{}]
        if len(sequences) > _MAX_MERGED:
            known.append(sequences)
            return
        merged = known[0]
        for other, sequence in sequences.items():
            if other != slot and sequence > merged.get(other, 0):
                merged[other] = sequence
