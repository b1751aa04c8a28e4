"""The state of a cluster, as `tao status --json` prints it. It holds no secret."""

from typing import Any

from tao.admin.placement import warnings_for
from tao.catalog.view import ClusterView
from tao.storage.urls import show_url


def describe(view: ClusterView) -> dict[str, Any]:
    layout = view.layout
    return {
        "map_version": layout.version,
        "shards": [
            {
                "name": name,
                "slots": len(layout.slots.slots_of(shard=name)),
                "leader": view.leader_of(name),
                "epoch": lease.epoch,
                "nodes": [node.address for node in view.nodes_of(name)],
                "wanted_nodes": lease.wanted_nodes,
            }
            for name, lease in sorted(view.leases.items())
        ],
        "databases": [
            {"name": name, "slots": len(layout.slots.slots_of(database=name)), "url": url and show_url(url)}
            for name, url in layout.database_urls.items()
        ],
        "nodes": [node._asdict() for node in view.nodes],
        "warnings": warnings_for(view),
    }
