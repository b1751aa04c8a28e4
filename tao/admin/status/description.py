"""The state of a cluster, as `tao status --json` prints it. It holds no secret."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from tao.admin.declarations.indexes import unfinished_indexes
from tao.admin.health.verdicts import Verdicts
from tao.admin.moves import describe_move
from tao.admin.namespaces import crossing_inverses, namespace_usage
from tao.admin.placement import warnings_for
from tao.admin.placement.policy import policy_of
from tao.admin.status.transactions import count_in_doubt, warn_of_doubt
from tao.admin.upgrades import warn_of_excluded_nodes
from tao.catalog.view import ClusterView
from tao.messages.public import DatabaseHealth, NodeStats
from tao.model.types.edge_types import InversePhase
from tao.plugins.records import ignored_plugins
from tao.storage.connections.urls import show_url

_OLDER = "before 0.3.0"  # The releases until then report no version, and all call themselves 0.1.0.


def describe(
    view: ClusterView,
    stats: Collection[NodeStats] = (),
    probed: Collection[DatabaseHealth] = (),
    stranded: Mapping[str, int] | None = None,
) -> dict[str, Any]:
    """`stats` are of the nodes that answered, and a command found `probed` and `stranded` by itself."""
    layout = view.layout
    verdicts = Verdicts(
        {"this command": probed} | {f"node {each.address}": each.databases or () for each in stats}
    )
    databases = {name: verdicts.of_database(name) for name in layout.database_urls}
    replicas = {key: verdicts.of_replica(*key) for key in layout.replica_urls}
    outages = [each.warning for each in (*databases.values(), *replicas.values()) if each.warning]
    outages += filter(None, map(verdicts.warn_of_lost_commits, databases))
    in_doubt = count_in_doubt(view, stats, stranded or {})
    # The catalog tells an older node from a new one, even if the node does not answer.
    versions = dict.fromkeys(view.old_nodes, _OLDER) | {
        each.address: each.version or _OLDER for each in stats
    }
    return {
        "map_version": layout.version,
        "shards": [
            {
                "name": name,
                "slots": len(layout.slots.slots_of(shard=name)),
                "leader": view.leader_of(name),
                "epoch": lease.epoch,
                "nodes": [node.address for node in view.nodes if node.shard == name],
                "wanted_nodes": lease.wanted_nodes,
                "transactions_in_doubt": in_doubt[name],
            }
            for name, lease in sorted(view.leases.items())
        ],
        "databases": [
            {
                "name": name,
                "slots": len(layout.slots.slots_of(database=name)),
                "url": url and show_url(url),
                "state": databases[name].state,
            }
            for name, url in layout.database_urls.items()
        ],
        "nodes": [node._asdict() | {"version": versions.get(node.address)} for node in view.nodes],
        "replicas": [
            {
                "database": name,
                "region": region,
                "url": show_url(url),
                "state": replicas[name, region].state,
                "lag_s": replicas[name, region].lag_s,
            }
            for (name, region), url in layout.replica_urls.items()
        ],
        "slot_map": [
            {"first_slot": first, "last_slot": last, **placement._asdict()}
            for first, last, placement in layout.slots.ranges
        ],
        "moves": list(map(describe_move, layout.moves)),
        "namespaces": namespace_usage(layout.namespaces, stats),
        "placement_policy": policy_of(layout),
        "plugins": list(layout.plugins),
        "warnings": [
            *outages,
            *warnings_for(view),
            *warn_of_doubt(view, in_doubt),
            *_unfinished_work(view),
            *_of_nodes(view, stats),
        ],
    }


def _of_nodes(view: ClusterView, stats: Collection[NodeStats]) -> Iterator[str]:
    for node in stats:
        for warning in (*(node.warnings or ()), *ignored_plugins(node, view.layout.plugins)):
            yield f"node {node.address}: {warning}"


def _unfinished_work(view: ClusterView) -> Iterator[str]:
    yield from warn_of_excluded_nodes(view)
    for node in view.nodes:
        if node.shard not in view.leases:
            yield f"node {node.address} is of shard {node.shard}, which has been removed: it only forwards"
    for crossing in crossing_inverses(view.layout.namespaces, view.layout.types):  # An older `tao type set`.
        yield f"an inverse crosses namespaces, with {crossing}: put both types in one"
    for move in view.layout.moves:
        if move.note:
            yield f"move {move.id} is held up: {move.note}"
    for each in view.layout.inverses.values():
        if each.is_primary and each.phase is InversePhase.FILLING:
            command = f"tao type set {each.assoc_type} --inverse {each.inverse}"
            yield f"the inverse of type {each.assoc_type} is not filled in until `{command}` has finished"
    yield from unfinished_indexes(view.layout)
