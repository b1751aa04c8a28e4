"""What the catalog says, as values."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from tao.catalog.moves import Move
from tao.catalog.tokens import TokenRecord
from tao.catalog.types import TypeRecord
from tao.slots import SLOT_COUNT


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


@dataclass(frozen=True)
class Layout:
    """The part that only an operator changes, under one version."""

    version: int
    cluster_id: str
    secret: str = field(repr=False)
    slots: SlotMap
    database_urls: Mapping[str, str | None] = field(repr=False)  # None: the catalog's own.
    types: Mapping[int, TypeRecord] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()  # Those not finished. Their progress is as of this version.
    replica_urls: Mapping[tuple[str, str | None], str] = field(
        default_factory=dict, repr=False
    )  # By database and region.
    tokens: tuple[TokenRecord, ...] = field(default=(), repr=False)
    incarnations: Mapping[str, int | None] = field(default_factory=dict)  # Renewed by a promotion or restore.

    @cached_property
    def inverses(self) -> Mapping[int, TypeRecord]:
        return {number: record for number, record in self.types.items() if record.inverse is not None}


class Lease(NamedTuple):
    shard: str
    holder: str | None
    address: str | None
    epoch: int
    expired: bool  # By the database's clock.
    successor: str | None  # The address that a switchover names.
    wanted_nodes: int


class NodeRecord(NamedTuple):
    address: str
    shard: str
    host: str
    zone: str | None
    region: str | None


@dataclass(frozen=True)
class ClusterView:
    layout: Layout
    leases: Mapping[str, Lease]
    nodes: tuple[NodeRecord, ...]  # Those that are alive.

    def leader_of(self, shard: str) -> str | None:
        """The address of a leader whose lease is running."""
        lease = self.leases.get(shard)
        return None if lease is None or lease.holder is None or lease.expired else lease.address

    def nodes_of(self, shard: str, region: str | None = None) -> list[NodeRecord]:
        """By default those of the primary region, which alone can lead."""
        return [node for node in self.nodes if node.shard == shard and node.region == region]
