"""How fresh a replica's answer must be, for each slot. No I/O happens here.

A slot's floor is the highest sequence that this node has heard of. It proves something only while
nothing has been missed, so after any doubt it is unknown until the primary leader has told it again.
"""

from collections.abc import Iterable, Mapping

from tao.messages.peer import Event
from tao.model.fetches import UNKNOWN_SEQUENCE
from tao.model.keys import slot_of_key
from tao.model.slots import SLOT_COUNT


class Floors:
    def __init__(self) -> None:
        self.clock = 0
        self._heard = [0] * SLOT_COUNT
        self._known = [False] * SLOT_COUNT
        self._doubted_at = [0] * SLOT_COUNT

    def floor(self, slot: int) -> int | None:
        return self._heard[slot] if self._known[slot] else None

    def unknown(self, first: int, last: int) -> tuple[int, int] | None:
        """The smallest part of this span that covers all of its slots with unknown floors."""
        known = self._known[first : last + 1]
        return (first + known.index(False), last - known[::-1].index(False)) if False in known else None

    def hear(self, sequences: Mapping[int, int]) -> None:
        for slot, sequence in sequences.items():
            self._heard[slot] = max(sequence, self._heard[slot])

    def follow(self, event: Event) -> None:
        self.hear(event.sequences or {})
        spans = [
            (span.first_slot, span.last_slot)
            for span in (event.doubted_slots or []) + (event.dropped_slots or [])
        ]
        for first, last in spans + [(slot, slot) for slot in map(slot_of_key, event.doubted_keys or ())]:
            self.clock += 1
            self._known[first : last + 1] = [False] * (last - first + 1)
            self._doubted_at[first : last + 1] = [self.clock] * (last - first + 1)

    def learn(self, first: int, sequences: Iterable[int], asked_at: int) -> None:
        """Sets floors from the primary leader's answer, but not for slots doubted after `asked_at`."""
        for slot, sequence in enumerate(sequences, first):
            if sequence != UNKNOWN_SEQUENCE and self._doubted_at[slot] <= asked_at:
                self._heard[slot] = max(sequence, self._heard[slot])
                self._known[slot] = True
