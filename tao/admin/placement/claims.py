"""The catalog's record of the shard that `--shard auto` gave to each address.

For `CLAIM_MS` after its time, a row is a claim: it counts as a node of its shard, which has no heartbeat yet.
After that it only says where the address returns to.
"""

from dataclasses import replace

from sqlalchemy import Connection, delete, insert, select, update

from tao.admin.placement.choice import ShardChoice, choose_shard
from tao.catalog.records import read_view
from tao.catalog.view import NodeRecord
from tao.storage.statements import tables
from tao.storage.statements.sql import NowMs

CLAIM_MS = 60_000
ABSENT_KEPT = 1000

_row = tables.assignment.c
_IS_CLAIM = _row.assigned_ms > NowMs() - CLAIM_MS


def claim_shard(connection: Connection, node: NodeRecord, *, may_return: bool = True) -> ShardChoice:
    """Safe to repeat, since a node's own claim does not count against it."""
    _lock(connection)
    starting = connection.execute(select(*(_row[name] for name in NodeRecord._fields)).where(_IS_CLAIM)).all()
    view = read_view(connection)
    # An address that has both a claim and a heartbeat is one node.
    nodes = {each.address: each for each in (*(NodeRecord(*row) for row in starting), *view.nodes)}
    choice = find_return(connection, node) if may_return else None
    choice = choice or choose_shard(replace(view, nodes=tuple(nodes.values())), node)
    _save(connection, node._replace(shard=choice.shard), age_ms=0)
    _forget_oldest(connection, [each.address for each in view.nodes])
    return choice


def find_return(connection: Connection, node: NodeRecord) -> ShardChoice | None:
    """The shard that this address was in, unless that has been removed or was in another region."""
    # A heartbeat that was left behind is the later of the two, and may be of a node that named its shard.
    for table in (tables.node, tables.assignment):
        known = table.c.shard.in_(select(tables.shard.c.name))
        row = connection.execute(select(table).where(table.c.address == node.address, known)).first()
        if row is not None and row.region == node.region:
            return ShardChoice(row.shard, f"{node.address} was in it before", is_return=True)
    return None


def end_claim(connection: Connection, node: NodeRecord, *, remember: bool) -> None:
    """From now on the node counts only while it has a heartbeat."""
    _lock(connection)
    if remember:
        _save(connection, node, age_ms=CLAIM_MS)
    else:
        connection.execute(delete(tables.assignment).where(_row.address == node.address, _IS_CLAIM))


def _lock(connection: Connection) -> None:
    """Keeps out other claims and changes to the layout. `lock_layout` would make every node read it again."""
    connection.execute(select(tables.cluster.c.one).with_for_update())


def _save(connection: Connection, node: NodeRecord, age_ms: int) -> None:
    connection.execute(delete(tables.assignment).where(_row.address == node.address))
    connection.execute(insert(tables.assignment).values(**node._asdict(), assigned_ms=NowMs() - age_ms))


def _forget_oldest(connection: Connection, running: list[str]) -> None:
    """By number and not by age, so that a cluster which was down for long comes back as it was."""
    # A node that has run for a year must not be the first to be forgotten when it restarts.
    connection.execute(
        update(tables.assignment)
        .where(_row.address.in_(running), ~_IS_CLAIM)
        .values(assigned_ms=NowMs() - CLAIM_MS)
    )
    absent = select(_row.address).where(_row.address.not_in(running), ~_IS_CLAIM)
    if oldest := connection.scalars(absent.order_by(_row.assigned_ms.desc())).all()[ABSENT_KEPT:]:
        connection.execute(delete(tables.assignment).where(_row.address.in_(oldest)))
