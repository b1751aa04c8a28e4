"""Asking a shard's leader to hand over to another of its nodes."""

import time
from contextlib import suppress

from tao.catalog import leases
from tao.catalog.changes import commit_change
from tao.catalog.records import read_view
from tao.catalog.view import ClusterView
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database

_WAIT_S = 15
_POLL_S = 0.02


def choose_successor(view: ClusterView, shard: str, wanted: str | None) -> str:
    if shard not in view.leases:
        raise SetupError(f"there is no shard {shard!r}")
    leader = view.leader_of(shard)
    if leader is None:
        raise SetupError(f"shard {shard} has no leader to hand over")
    # A switchover is most often made before work on the leader's host, so its other workers come last.
    host = next((node.host for node in view.nodes if node.address == leader), None)
    nodes = sorted(view.nodes_of(shard), key=lambda node: node.host == host)
    others = [node.address for node in nodes if node.address != leader]
    if wanted is not None and wanted not in others:
        raise SetupError(f"{wanted} is not a live follower of shard {shard} in the primary region")
    if not others:
        raise SetupError(f"shard {shard} has no other live node: start one with `tao serve --shard {shard}`")
    return wanted or others[0]


def switch_over(catalog: Database, view: ClusterView, shard: str, successor: str) -> None:
    """Returns once the successor leads."""
    seen = view.leases[shard]
    # Whether this changes the row says nothing, since it may be a second attempt.
    commit_change(catalog, lambda db: leases.name_successor(db, seen, successor))
    deadline = time.monotonic() + _WAIT_S
    while view.leases[shard].epoch == seen.epoch:
        if time.monotonic() > deadline:
            raise SetupError(
                f"{seen.address} has not been seen to hand over in {_WAIT_S} s; it will if it has not yet"
            )
        time.sleep(_POLL_S)
        with suppress(TaoError):
            view = catalog.read(read_view)
    if view.leader_of(shard) != successor:
        raise SetupError(f"{successor} did not take over; shard {shard} is led by {view.leader_of(shard)}")
