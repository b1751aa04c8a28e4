"""The catalog's contents, as immutable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tao.catalog.moves import Move
from tao.catalog.tokens import TokenRecord
from tao.model.feed.kept_types import KeptTypes
from tao.model.slot_map import SlotMap
from tao.model.types.edge_types import InversePhase, TypeRecord
from tao.model.types.namespaces import Namespaces
from tao.model.types.unique import UniqueFields

# The start of a holder's id. An older node's id starts with hex digits, and it reads only the end of ours.
KEEPS_LOG_MARK = "log-"


@dataclass(frozen=True)
class Layout:
    """The part of the catalog that only an operator changes. It has one version number."""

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
    namespaces: Namespaces = field(default_factory=Namespaces)
    plugins: Mapping[str, str] = field(default_factory=dict, repr=False)  # Each one's settings, as JSON.
    policies: Mapping[str, str] = field(default_factory=dict)
    unique: UniqueFields = field(default_factory=UniqueFields)
    feed: KeptTypes = field(default_factory=KeptTypes)

    @cached_property
    def inverses(self) -> Mapping[int, TypeRecord]:
        return {number: record for number, record in self.types.items() if record.inverse is not None}

    @cached_property
    def filling(self) -> Mapping[int, TypeRecord]:
        """The types whose inverse is still being filled in."""
        return {number: each for number, each in self.inverses.items() if each.phase is InversePhase.FILLING}


class Lease(NamedTuple):
    shard: str
    holder: str | None
    address: str | None
    epoch: int
    expired: bool  # By the database's clock, which elections do not rely on.
    successor: str | None  # The address that a switchover names.
    wanted_nodes: int
    expires_ms: int = 0  # Each renewal changes it.

    @property
    def keeps_log(self) -> bool:
        """Whether the holder records its writes in the log. Older nodes do not. False with no holder."""
        return (self.holder or "").startswith(KEEPS_LOG_MARK)

    @property
    def period_s(self) -> float | None:
        """The holder's `lease_s`, which is the end of its id. None if the first release wrote the lease."""
        period_ms = (self.holder or "").partition(":")[2]
        return int(period_ms) / 1000 if period_ms.isdecimal() else None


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
    old_nodes: tuple[str, ...] = ()  # The addresses of those among them that keep no log of writes.

    def leader_of(self, shard: str) -> str | None:
        """The address of a leader whose lease is running."""
        lease = self.leases.get(shard)
        return None if lease is None or lease.holder is None or lease.expired else lease.address

    def nodes_of(self, shard: str, region: str | None = None) -> list[NodeRecord]:
        """By default those of the primary region, which alone can lead."""
        return [node for node in self.nodes if node.shard == shard and node.region == region]
