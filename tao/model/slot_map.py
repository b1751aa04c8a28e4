"""The slot map: which shard caches each slot, and which database stores it."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple, TypeVar

from tao.model.slots import SLOT_COUNT

T = TypeVar("T")


class Placement(NamedTuple):
    shard: str
    database: str
    generation: int  # Rises whenever the shard or the database changes.


class Range(NamedTuple):
    first: int
    last: int
    placement: Placement

    @property
    def slots(self) -> range:
        return range(self.first, self.last + 1)

    def without(self, slots: range) -> list["Range"]:
        if not slots:
            return [self]
        sides = ((self.first, min(self.last, slots.start - 1)), (max(self.first, slots.stop), self.last))
        return [Range(first, last, self.placement) for first, last in sides if first <= last]


class SlotMap:
    def __init__(self, ranges: Iterable[Range]) -> None:
        self.ranges = sorted(ranges)
        self.placements = [span.placement for span in self.ranges for _ in span.slots]
        if len(self.placements) != SLOT_COUNT:
            raise ValueError(f"the slot map covers {len(self.placements)} slots, not {SLOT_COUNT}")

    def spread(self, value_of: Callable[[Placement], T]) -> list[T]:
        """A value for each slot."""
        values: list[T] = []
        for span in self.ranges:
            values += [value_of(span.placement)] * len(span.slots)
        return values

    def of(self, *, shard: str | None = None, database: str | None = None) -> Iterator[Range]:
        for span in self.ranges:
            if shard in (None, span.placement.shard) and database in (None, span.placement.database):
                yield span

    def reassigned(
        self, first: int, last: int, *, shard: str | None = None, database: str | None = None
    ) -> "SlotMap":
        placements = self.placements.copy()
        placements[first : last + 1] = [
            Placement(shard or old.shard, database or old.database, old.generation + 1)
            for old in placements[first : last + 1]
        ]
        ranges: list[Range] = []
        for placement, run in groupby(placements):
            start = ranges[-1].last + 1 if ranges else 0
            ranges.append(Range(start, start + len(list(run)) - 1, placement))
        return SlotMap(ranges)

    def slots_of(self, *, shard: str | None = None, database: str | None = None) -> list[int]:
        return [slot for span in self.of(shard=shard, database=database) for slot in span.slots]
