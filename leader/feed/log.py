"""One leader's part of the change feed in one database: its stream, and its claims on slots."""

from functools import partial
from itertools import count

from sqlalchemy import Dialect

from leader.feed.journal import load_large_rows, make_entries
from leader.feed.stream import FeedStream
from leader.fencing.held_slots import HeldSlots
from tao.concurrency.background import Signal, Threads
from tao.model.feed.claims import FeedClaim
from tao.model.feed.slot_sets import SlotSet, slots_between, union_of
from tao.storage.connections.database import Database
from tao.storage.feed.claims import add_claim
from tao.storage.feed.entries import FeedRow
from tao.storage.rows.fences import FenceOwner
from tao.storage.statements.steps import Steps
from tao.storage.writes.stored import Stored


class FeedWrite:
    """What one transaction adds to the feed. The transaction may be run again, as after a deadlock."""

    def __init__(self, stream: FeedStream, spaces: frozenset[int]) -> None:
        self.spaces = spaces
        self._stream = stream
        self._rows: list[FeedRow] = []
        self._rolled_back: list[FeedRow] = []

    def begin_run(self) -> None:
        self._rolled_back += self._rows
        self._rows = []

    def add_rows(self, dialect: Dialect, stored: Stored, budget: int) -> Steps[bool]:
        """Call this once the writes are planned.

        Returns False if over `budget` bytes would have to be loaded.
        """
        large = yield from load_large_rows(dialect, stored, budget)
        if large is not None:
            stored.feed_rows = self._rows = self._stream.take_numbers(make_entries(stored, large))
        return large is not None

    def end(self, is_committed: bool) -> None:
        if self._rolled_back:
            self._stream.decide(self._rolled_back, False)
        if self._rows:
            self._stream.decide(self._rows, is_committed)
        self._rows, self._rolled_back = [], []


class FeedLog:
    def __init__(self, database: Database, threads: Threads, held_slots: HeldSlots, advanced: Signal) -> None:
        self.database = database
        self.held_slots = held_slots
        self._threads = threads
        self._advanced = advanced
        self._stream: FeedStream | None = None
        self._attempts = count(1)

    def current(self) -> FeedStream | None:
        """The stream, with its tail's slots brought up to date. None while no type is kept."""
        if self._stream is not None:
            self._stream.tail.slots = self._slots_held()
        return self._stream

    def begin_write(self) -> FeedWrite | None:
        spaces = self.held_slots.feed_spaces
        return FeedWrite(self._stream, spaces) if spaces and self._stream is not None else None

    async def claim(self, first: int, last: int, owner: FenceOwner) -> None:
        """Call this between raising these slots' fences and serving them.

        A leader that finds a break in the database's history lets go of all slots. The leader's stream may
        then have lost entries, so the next claim starts a new stream.
        """
        if not self.held_slots.feed_spaces:
            self._stream = None
            return
        if self._stream is None or not self._slots_held():
            self._stream = FeedStream(self._advanced)
        start, is_first = self._stream.start_claim(slots_between(first, last))
        rank = owner.generation, owner.epoch, next(self._attempts)
        claim = FeedClaim(*rank, first, last, self._stream.id, start, is_first, 0, self.database.name)
        await self._threads.run(self.database.write, partial(add_claim, claim=claim))

    def _slots_held(self) -> SlotSet:
        missing = [(first, last) for first, last, _owner in self.held_slots.missing()]
        return union_of(self.held_slots.wanted_spans()) & ~union_of(missing)
