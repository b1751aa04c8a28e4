"""The latest entries of one stream, in memory. Its leader has them, and so do nodes with readers."""

from bisect import bisect_right
from collections import deque
from collections.abc import Container
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from tao.messages.peer import FeedEntry, FeedWitness
from tao.model.feed.slot_sets import SlotSet
from tao.model.limits import KIB, MIB

# A read ends with the entry that brings its data to this size.
PAGE_BYTES = 512 * KIB

_MAX_AGE_S = 10.0
_MAX_BYTES = 4 * MIB
_ENTRY_OVERHEAD = 300
_number_of = attrgetter("number")


class FeedPage(NamedTuple):
    entries: list[FeedEntry]
    number: int  # The page has all of the wanted entries up to this number.
    witness: FeedWitness
    is_last: bool


class Tail:
    def __init__(self, after: int, witness: FeedWitness) -> None:
        self.after = self.number = after  # The tail has every entry above `after`, up to `number`.
        self.witness = witness  # For `number`.
        self.slots: SlotSet = 0  # From `floor` on, the stream has every change of these slots.
        self.floor = 0
        self._first_witness = witness
        self._entries: deque[FeedEntry] = deque()
        self._offsets: deque[int] = deque()
        self._added_at: deque[float] = deque()
        self._bytes = 0

    def add(self, entry: FeedEntry, now: float) -> None:
        self.number = entry.number
        self.witness = FeedWitness(entry.number, self.witness.offset + len(entry.data))
        self._entries.append(entry)
        self._offsets.append(self.witness.offset)
        self._added_at.append(now)
        self._bytes += len(entry.data) + _ENTRY_OVERHEAD
        while self._bytes > _MAX_BYTES:
            self._drop_oldest()

    def drop_old(self, now: float, shortest_keep_s: float) -> None:
        """Also drops entries that the log no longer keeps, so that no change outlives its time in memory."""
        while self._added_at and self._added_at[0] < now - min(_MAX_AGE_S, shortest_keep_s):
            self._drop_oldest()

    def covers(self, slots: SlotSet, number: int) -> bool:
        """Whether the stream has all later changes of these slots, in memory or not."""
        return number >= self.floor and slots & self.slots == slots

    def read(self, after: int, spaces: Container[int] | None, limit: int) -> FeedPage | None:
        """Returns None if some of the entries are gone. If `spaces` is None, reads every type."""
        if after < self.after:
            return None
        index = bisect_right(self._entries, after, key=_number_of)
        found, room = [], PAGE_BYTES
        for entry in reversed(list(islice(reversed(self._entries), len(self._entries) - index))):
            index += 1
            if spaces is None or entry.space in spaces:
                found.append(entry)
                limit, room = limit - entry.count, room - len(entry.data)
                if (limit <= 0 or room <= 0) and index < len(self._entries):
                    return FeedPage(found, entry.number, self._witness_before(index), False)
        return FeedPage(found, max(after, self.number), self.witness, True)

    def witness_at(self, number: int) -> FeedWitness:
        return self._witness_before(bisect_right(self._entries, number, key=_number_of))

    def _witness_before(self, index: int) -> FeedWitness:
        if index == 0:
            return self._first_witness
        return FeedWitness(self._entries[index - 1].number, self._offsets[index - 1])

    def _drop_oldest(self) -> None:
        entry = self._entries.popleft()
        self.after, self._first_witness = entry.number, FeedWitness(entry.number, self._offsets.popleft())
        self._added_at.popleft()
        self._bytes -= len(entry.data) + _ENTRY_OVERHEAD
