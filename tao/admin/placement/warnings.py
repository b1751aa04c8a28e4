"""Warnings about where nodes run."""

from collections import Counter
from collections.abc import Collection, Iterator

from tao.admin.placement.policy import zone_fault
from tao.catalog.moves import Tier
from tao.catalog.view import ClusterView


def warnings_for(view: ClusterView, shards: Collection[str] | None = None) -> list[str]:
    """Of the whole cluster, or only of these shards."""
    warnings = [
        text for name in sorted(view.leases if shards is None else shards) for text in _of_shard(view, name)
    ]
    zones = Counter(node.zone for node in view.nodes if node.zone and node.region is None).most_common()
    if len(zones) > 1:
        (full, most), (sparse, fewest) = zones[0], zones[-1]
        if most > 2 * fewest:
            warnings.append(
                f"zones are far out of balance: {full} has {most} nodes and {sparse} has {fewest}"
            )
    return warnings


def policy_breaches(view: ClusterView) -> list[str]:
    """Shards that had slots before the policy was set, or have lost a zone since."""
    return [text for name in sorted(view.leases) if (text := _breach(view, name))]


def _breach(view: ClusterView, name: str) -> str | None:
    awaits_slots = any(move.tier is Tier.SHARD and move.target == name for move in view.layout.moves)
    if (fault := zone_fault(view, name)) and (awaits_slots or view.layout.slots.slots_of(shard=name)):
        return f"shard {name} breaks the zone-safety policy: it {fault}"
    return None


def _of_shard(view: ClusterView, name: str) -> Iterator[str]:
    nodes = view.nodes_of(name)
    wanted = view.leases[name].wanted_nodes
    if view.leader_of(name) is None:
        yield f"shard {name} has no leader"
    if len(nodes) < wanted:
        yield f"shard {name} is short of nodes: it has {len(nodes)} and wants {wanted}"
    hosts = len({node.host for node in nodes})
    if len(nodes) > 1 and hosts == 1:
        yield f"shard {name} has all of its nodes on one host, {nodes[0].host}"
    elif hosts < wanted <= len(nodes):
        yield f"shard {name} wants {wanted} nodes, and its {len(nodes)} are on only {hosts} hosts"
    if breach := _breach(view, name):
        yield breach
    elif len(nodes) > 1 and len({node.zone for node in nodes}) == 1 and nodes[0].zone:
        yield f"shard {name} has all of its nodes in one zone, {nodes[0].zone}"
