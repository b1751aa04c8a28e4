"""The catalog's contents, as immutable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tao.catalog.moves import Move
from tao.catalog.tokens import TokenRecord
from tao.model.slot_map import SlotMap
from tao.model.types.edge_types import TypeRecord
from tao.model.types.namespaces import Namespaces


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

    @cached_property
    def inverses(self) -> Mapping[int, TypeRecord]:
        return {number: record for number, record in self.types.items() if record.inverse is not None}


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
    def period_s(self) -> float | None:
        """The holder's `lease_s`, which is the end of its id. Older nodes do not say."""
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

    def leader_of(self, shard: str) -> str | None:
        """The address of a leader whose lease is running."""
        lease = self.leases.get(shard)
        return None if lease is None or lease.holder is None or lease.expired else lease.address

    def nodes_of(self, shard: str, region: str | None = None) -> list[NodeRecord]:
        """By default those of the primary region, which alone can lead."""
        return [node for node in self.nodes if node.shard == shard and node.region == region]
