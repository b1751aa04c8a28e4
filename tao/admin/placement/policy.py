"""The cluster's choice between balance and zone safety, and what the second forbids."""

from enum import StrEnum

from sqlalchemy import Connection

from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.view import ClusterView, Layout
from tao.model.errors import SetupError
from tao.storage.connections.database import Database
from tao.storage.statements import sql, tables

_NAME = "placement"


class PlacementPolicy(StrEnum):
    BALANCE = "balance"
    ZONE_SAFETY = "zone-safety"


def policy_of(layout: Layout) -> str:
    return layout.policies.get(_NAME, PlacementPolicy.BALANCE.value)


def set_policy(catalog: Database, choice: str) -> None:
    if choice not in list(PlacementPolicy):
        raise SetupError(f"there is no policy {choice!r}; there is {', '.join(PlacementPolicy)}")

    def save(connection: Connection) -> None:
        lock_layout(connection)
        sql.upsert(connection, tables.policy, [(_NAME, choice)])

    commit_change(catalog, save)


def zone_fault(view: ClusterView, shard: str) -> str | None:
    """Why the policy lets this shard take no slots. Remote regions do not count, since they cannot lead."""
    zones = {node.zone for node in view.nodes_of(shard) if node.zone}
    if policy_of(view.layout) != PlacementPolicy.ZONE_SAFETY or len(zones) > 1:
        return None
    return f"has live nodes in only one zone, {min(zones)}" if zones else "has no live node with a zone"


def require_zone_safe(view: ClusterView, shard: str, plan: str = "this plan") -> None:
    if fault := zone_fault(view, shard):
        raise SetupError(
            f"the zone-safety policy refuses {plan}, which gives slots to shard {shard}: it {fault}. "
            f"Give it nodes in two zones with `tao serve --shard {shard} --zone ZONE`, "
            "send the slots elsewhere, or run `tao shard policy balance`"
        )
