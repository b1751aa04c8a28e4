"""One stream of the change feed: numbering its entries, and releasing them to readers in order. No I/O.

Transactions commit side by side, so entry 8 may be in the database before entry 7 is. A reader that passed 8
would never see 7. So the tail ends before the first number that is undecided, and no reader goes beyond it.
"""

import threading
from collections import deque
from collections.abc import Iterable
from time import monotonic

from tao.concurrency.background import Signal
from tao.messages.peer import FeedEntry, FeedWitness
from tao.model.feed.claims import new_stream_id
from tao.model.feed.slot_sets import SlotSet
from tao.model.feed.tail import Tail
from tao.storage.feed.entries import FeedRow


class FeedStream:
    def __init__(self, advanced: Signal) -> None:
        self.id = new_stream_id()
        self.tail = Tail(0, FeedWitness())
        self.last_number = 0
        self._advanced = advanced
        self._claimed: SlotSet = 0
        self._lock = threading.Lock()  # A large transaction takes its numbers on a thread.
        self._undecided: set[int] = set()
        self._waiting: deque[int] = deque()  # The numbers beyond the tail's end, decided or not.
        self._committed: dict[int, FeedEntry] = {}

    def take_numbers(self, entries: list[FeedEntry]) -> list[FeedRow]:
        """Each row must be given to `decide` once it is known whether its transaction committed."""
        with self._lock:
            for entry in entries:
                entry.number = self.last_number = self.last_number + 1
                self._undecided.add(entry.number)
                self._waiting.append(entry.number)
            return [FeedRow(self.id, entry, self.tail.number, self.tail.witness.offset) for entry in entries]

    def decide(self, rows: Iterable[FeedRow], is_committed: bool) -> None:
        with self._lock:
            for row in rows:
                self._undecided.remove(row.entry.number)
                if is_committed:
                    self._committed[row.entry.number] = row.entry
            now = monotonic()
            while self._waiting and self.is_decided(self._waiting[0]):
                self.tail.number = self._waiting.popleft()
                if (entry := self._committed.pop(self.tail.number, None)) is not None:
                    self.tail.add(entry, now)
        self._advanced.notify()

    def is_decided(self, number: int) -> bool:
        return number not in self._undecided

    def start_claim(self, slots: SlotSet) -> tuple[int, bool]:
        """Returns a number that no entry will have, and whether the slots are all new to this stream."""
        [row] = self.take_numbers([FeedEntry(0, 0, 0, b"")])
        self.decide([row], False)
        is_first, self._claimed = not slots & self._claimed, slots | self._claimed
        if not is_first:  # Another stream may have had the slots meanwhile, which only their claims show.
            self.tail.floor = row.entry.number
        return row.entry.number, is_first
