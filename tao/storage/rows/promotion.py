"""Taking a database into use after it may have lost writes: a promoted replica, or a restored backup.

Every counter jumps past any value that the lost writes can have used. So no version, edge id, epoch or
generation is ever given out twice, and no cache can take one state for another.
"""

import logging
import secrets
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, select, update

from tao.model.errors import Unavailable
from tao.storage.rows.fences import FenceState
from tao.storage.rows.identity import server_of
from tao.storage.statements import tables
from tao.storage.statements.sql import NowMs

log = logging.getLogger(__name__)

_MOVING = [int(state) for state in (FenceState.LOGGING, FenceState.FROZEN, FenceState.INCOMING)]

# `ServerIdentity.recorded` and `ServerIdentity.server`, on MySQL, and the database's cluster and name.
SELECT_SERVERS = f"SELECT server_id, @@server_id, cluster_id, name FROM {tables.identity.name}"


class ServerIdentity(NamedTuple):
    recorded: int | None  # The server on which the database was last taken into use.
    server: int
    read_only: bool

    @property
    def is_primary(self) -> bool:
        return self.recorded == self.server and not self.read_only


def read_server_identity(connection: Connection, *, lock: bool = False) -> ServerIdentity:
    statement = select(tables.identity.c.server_id)
    recorded = connection.execute(statement.with_for_update() if lock else statement).scalar()
    is_mysql = connection.dialect.name == "mysql"
    read_only = is_mysql and connection.exec_driver_sql("SELECT @@read_only").scalar() not in (0, "OFF")
    return ServerIdentity(recorded, server_of(connection), read_only)


def take_into_use(connection: Connection, name: str, *, force: bool = False) -> None:
    """Without `force`, only if another server than the last now holds the database."""
    found = read_server_identity(connection, lock=True)
    if found.read_only:  # Root could write all the same, and would break replication.
        raise Unavailable(f"database {name} is read-only")
    if force or found.recorded not in (None, found.server):
        log.warning("database %s was promoted or restored: it starts a new incarnation", name)
        _start_incarnation(connection, name)
    connection.execute(update(tables.identity).values(server_id=found.server))


def _start_incarnation(connection: Connection, name: str) -> None:
    now_s = connection.execute(select(NowMs())).scalar_one() // 1000

    def jump(column: ColumnElement[int], bits: int) -> ColumnElement[int]:
        # By the clock too, since one backup can be restored twice.
        return case((column < now_s << bits, now_s << bits), else_=column) + (1 << bits + 8)

    fence = tables.fence.c
    incarnation = secrets.randbits(63)
    connection.execute(update(tables.identity).values(incarnation=incarnation))
    # The catalog's tables are empty in any other database.
    connection.execute(
        update(tables.database).where(tables.database.c.name == name).values(incarnation=incarnation)
    )
    connection.execute(update(tables.cluster).values(version=jump(tables.cluster.c.version, 8)))
    connection.execute(update(tables.shard).values(epoch=jump(tables.shard.c.epoch, 2)))
    connection.execute(update(tables.slot_range).values(generation=jump(tables.slot_range.c.generation, 2)))
    connection.execute(
        update(tables.fence).values(
            last_sequence=jump(fence.last_sequence, 20), last_edge_number=jump(fence.last_edge_number, 14)
        )
    )
    # A copy under way may have lost rows or log entries. With its stamp gone, it starts again.
    connection.execute(update(tables.fence).where(fence.state.in_(_MOVING)).values(move_id=fence.move_id - 1))
