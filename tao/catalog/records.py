"""Reading the catalog, and nodes' heartbeats in it."""

from typing import NamedTuple

from sqlalchemy import Connection, Table, and_, delete, insert, select, true, update

from tao.catalog.moves import read_moves
from tao.catalog.namespaces import read_namespaces
from tao.catalog.tokens import read_tokens
from tao.catalog.types import read_kept_types, read_types, read_unique_fields
from tao.catalog.view import ClusterView, Layout, Lease, NodeRecord
from tao.model.errors import SetupError
from tao.model.slot_map import Placement, Range, SlotMap
from tao.storage.statements import tables
from tao.storage.statements.sql import NowMs

_NO_CLUSTER = "the database holds no cluster: run `tao init`"
_FORGET_NODES_AFTER_MS = 24 * 3600 * 1000

_shard = tables.shard.c
_LEASES = select(
    tables.cluster.c.version,
    _shard.name,
    _shard.holder,
    _shard.address,
    _shard.epoch,
    _shard.expires_ms <= NowMs(),
    _shard.successor,
    _shard.wanted_nodes,
    _shard.expires_ms,
).select_from(tables.cluster.join(tables.shard, true()))
_node = tables.node.c
# Null or false for an old node, which sets neither column. An old node's heartbeat outdates what a new node
# left in them.
_IS_NEW = and_(_node.revision >= tables.LOG_REVISION, _node.revision_expires_ms == _node.expires_ms)
_NODES = select(*(_node[name] for name in NodeRecord._fields), _IS_NEW).order_by("address")
_LIVE_NODES = _NODES.where(tables.node.c.expires_ms > NowMs())


class NodeList(NamedTuple):
    nodes: tuple[NodeRecord, ...]
    old: tuple[str, ...]  # The addresses of those that keep no log of writes.


def read_view(connection: Connection) -> ClusterView:
    return ClusterView(read_layout(connection), read_leases(connection)[1], *read_nodes(connection))


def read_layout(connection: Connection) -> Layout:
    """Needs a transaction, to see the tables at one moment."""
    cluster = connection.execute(select(tables.cluster)).first()
    if cluster is None:
        raise SetupError(_NO_CLUSTER)
    ranges = [
        Range(first, last, Placement(shard, database, generation))
        for first, last, shard, database, generation in connection.execute(select(tables.slot_range))
    ]
    databases = connection.execute(select(tables.database).order_by("name")).all()
    replicas = {
        (name, region or None): url for name, region, url in connection.execute(select(tables.replica))
    }
    edge_types, namespaces = read_types(connection), read_namespaces(connection)
    # An older `tao type set` can declare such a pair.
    crossing = [each.assoc_type for each in namespaces.crossing(edge_types)]
    types = {name: each.types.without(crossing) for name, each in namespaces.by_name.items()}
    return Layout(
        cluster.version,
        cluster.cluster_id,
        cluster.secret,
        SlotMap(ranges),
        {row.name: row.url for row in databases},
        edge_types,
        read_moves(connection),
        replicas,
        tuple(
            each._replace(namespace_types=types[each.namespace]) if each.namespace in types else each
            for each in read_tokens(connection)
        ),
        {row.name: row.incarnation for row in databases},
        namespaces,
        _read_pairs(connection, tables.plugin),
        _read_pairs(connection, tables.policy),
        read_unique_fields(connection),
        read_kept_types(connection),
    )


def _read_pairs(connection: Connection, table: Table) -> dict[str, str]:
    return {row[0]: row[1] for row in connection.execute(select(table).order_by("name"))}


def read_leases(connection: Connection) -> tuple[int, dict[str, Lease]]:
    """The layout's version, and each shard's lease, in one statement."""
    rows = connection.execute(_LEASES).all()
    if not rows:
        raise SetupError(_NO_CLUSTER)
    return rows[0][0], {row[1]: Lease(*row[1:]) for row in rows}


def read_nodes(connection: Connection, *, silent_too: bool = False) -> NodeList:
    rows = connection.execute(_NODES if silent_too else _LIVE_NODES).all()
    return NodeList(
        tuple(NodeRecord(*row[:-1]) for row in rows), tuple(row.address for row in rows if not row[-1])
    )


def record_heartbeat(connection: Connection, node: NodeRecord, alive_ms: int) -> None:
    expires_ms = NowMs() + alive_ms  # The database's clock stands still within a statement.
    values = node._asdict() | {
        "expires_ms": expires_ms,
        "revision": tables.REVISION,
        "revision_expires_ms": expires_ms,
    }
    if not connection.execute(
        update(tables.node).where(tables.node.c.address == node.address).values(values)
    ).rowcount:
        connection.execute(insert(tables.node).values(values))
        connection.execute(
            delete(tables.node).where(tables.node.c.expires_ms < NowMs() - _FORGET_NODES_AFTER_MS)
        )


def remove_node(connection: Connection, address: str) -> None:
    connection.execute(delete(tables.node).where(tables.node.c.address == address))
