"""When each slot was last checked against its database. A check is how a node honours a wide ticket.

The clock counts the tickets' names that this node has seen. A strong fill that began after a name was seen
finds a sequence that includes all of that ticket's writes to the slot.
"""

from tao.model.slots import SLOT_COUNT
from tao.native import memory

_MAX_NAMES = 16_384  # Of each of two generations. A name that is forgotten only costs its checks again.


class SlotChecks:
    def __init__(self) -> None:
        self.clock = 0
        self._seen: dict[bytes, int] = {}
        self._seen_earlier: dict[bytes, int] = {}
        self._slots = bytearray(16 * SLOT_COUNT)  # Two words each: the clock, and the sequence.

    def first_seen(self, name: bytes) -> int:
        if name not in self._seen:
            if len(self._seen) >= _MAX_NAMES:
                self._seen, self._seen_earlier = {}, self._seen
            self.clock += name not in self._seen_earlier
            self._seen[name] = self._seen_earlier.get(name, self.clock)
        return self._seen[name]

    def note(self, slot: int, began_at: int, sequence: int) -> None:
        if began_at > self.checked_at(slot):
            memory.set_word(self._slots, 2 * slot, began_at)
            memory.set_word(self._slots, 2 * slot + 1, sequence)

    def checked_at(self, slot: int) -> int:
        return memory.word(self._slots, 2 * slot)

    def sequence(self, slot: int) -> int:
        return memory.word(self._slots, 2 * slot + 1)
