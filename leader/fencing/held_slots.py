"""Tracks the slots of one database that this leader may use. No I/O happens here."""

from collections.abc import Callable, Iterable

from tao.model.slot_map import Range
from tao.model.slots import SLOT_COUNT, spans_of
from tao.model.types.inverses import Inverses
from tao.model.types.namespaces import Namespaces
from tao.model.types.unique import UniqueFields
from tao.storage.rows.fences import Fence, FenceOwner

Span = tuple[int, int, FenceOwner]


class HeldSlots:
    def __init__(self, epoch: int, fenced_out: Callable[[], None], out_of_date: Callable[[], None]) -> None:
        # The slots of commits whose outcome is unknown. Their calls wait until the leader has found out.
        self.unsettled: set[int] = set()
        # These settings change only with the slots' generation, so they always agree with the fences' owners.
        self.namespaces = Namespaces()
        self.inverses: Inverses = {}
        self.unique = UniqueFields()
        self.feed_spaces: frozenset[int] = frozenset()
        self.map_version = 0
        self.releases = 0  # How often all slots have been let go.
        self.has_removals = False  # Whether any of the slots may have an edge removed with `keep_newer`.
        # The last sequence that this leader has committed or read in each slot. The next must follow on.
        self.sequences: dict[int, int] = {}
        self.on_released: Callable[[], None] = lambda: None
        self._last_written = 0
        self._epoch = epoch
        self._fenced_out = fenced_out
        self._out_of_date = out_of_date
        self._wanted: list[Span] = []
        self._held: list[FenceOwner | None] = [None] * SLOT_COUNT
        self._missing: list[Span] | None = None  # Kept, since every general read asks. None: not worked out.

    def owner(self, slot: int) -> FenceOwner | None:
        """This leader's mark on the slot's fence.

        None unless the map gives it the slot and it has raised the fence.
        """
        return self._held[slot]

    def settled_owner(self, slot: int) -> FenceOwner | None:
        """As `owner`, but also None while a commit of unknown outcome could still change the slot."""
        return None if self.unsettled and slot in self.unsettled else self._held[slot]

    def settled_owners(self, slots: Iterable[int]) -> dict[int, FenceOwner]:
        return {slot: owner for slot in slots if (owner := self.settled_owner(slot)) is not None}

    def want(self, ranges: Iterable[Range]) -> None:
        """Sets the slots that the map gives this leader.

        Others, and those of an older generation, are released.
        """
        self._wanted = [
            (span.first, span.last, FenceOwner(span.placement.generation, self._epoch)) for span in ranges
        ]
        held: list[FenceOwner | None] = [None] * SLOT_COUNT
        for first, last, owner in self._wanted:
            held[first : last + 1] = [owner if old == owner else None for old in self._held[first : last + 1]]
        self._held, self._missing = held, None

    def wanted_spans(self) -> list[tuple[int, int]]:
        return [(first, last) for first, last, _owner in self._wanted]

    def wanted_among(self, spans: Iterable[tuple[int, int]]) -> list[Span]:
        """The parts of these spans that the map gives this leader, each with its owner."""
        return [
            (max(first, start), min(last, end), owner)
            for first, last in spans
            for start, end, owner in self._wanted
            if first <= end and start <= last
        ]

    def missing(self) -> list[Span]:
        """The spans whose fences are still to be raised."""
        if self._missing is None:
            self._missing = self._find_missing()
        return self._missing

    def _find_missing(self) -> list[Span]:
        return [
            (start, end, owner)
            for first, last, owner in self._wanted
            if None in self._held[first : last + 1]
            for start, end in spans_of(slot for slot in range(first, last + 1) if self._held[slot] is None)
        ]

    def note_commit(self, sequences: dict[int, int]) -> bool:
        """Records the slots' sequences. Returns whether any of them is new."""
        has_news = False
        for slot, sequence in sequences.items():
            if sequence != self.sequences.get(slot):
                self.sequences[slot], self._last_written, has_news = sequence, slot, True
        return has_news

    def slot_to_probe(self) -> int | None:
        """Prefers the slot that was written last, because a database that loses any commit loses the last."""
        slots = (self._last_written, *[first for first, _last, _owner in self._wanted])
        return next((slot for slot in slots if self._held[slot] is not None), None)

    def raised(self, first: int, last: int, owner: FenceOwner) -> None:
        for start, end, wanted in self._wanted:  # The map may have changed meanwhile.
            start, end = max(first, start), min(last, end)
            if wanted == owner and start <= end:
                self._held[start : end + 1] = [owner] * (end - start + 1)
        self._missing = None

    def release_all(self) -> None:
        self._held, self._missing = [None] * SLOT_COUNT, None
        self.releases += 1
        self.on_released()

    def refused(self, slot: int, fence: Fence | None) -> None:
        """Records that a fence did not admit this leader."""
        mine = self._held[slot]
        if mine is not None and fence is not None and fence.owner < mine and fence.admits(fence.owner):
            self.release_all()  # The database has lost the commit that raised the fences.
        elif mine is not None and (fence is None or fence.owner != mine):
            self._held[slot] = self._missing = None
            if fence is not None:
                self.outranked(mine, fence.owner)
        self._out_of_date()

    def outranked(self, mine: FenceOwner, other: FenceOwner) -> None:
        if other.generation == mine.generation and other.epoch > mine.epoch:
            self._fenced_out()
        else:
            self._out_of_date()
