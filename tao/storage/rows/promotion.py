"""Taking a database into use after it may have lost commits.

Counters jump past any value that the lost commits can have used. So no version, edge id, epoch or generation
is ever given out twice, and no cache can mistake one state for another.

- After any restart of the server, the slots' counters jump, since there may be no node left that knows what
  the database had.
- After a promotion, a restore, or a loss that a node has noticed, the database starts a new *incarnation*.
  The catalog's counters jump too, and nodes drop what they cached.
"""

import logging
import secrets
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, delete, insert, select, update

from tao.model.errors import Unavailable
from tao.storage.rows.fences import SEQUENCE_JUMP_BITS, FenceState, has_lost
from tao.storage.rows.identity import SERVER_START, server_of, start_of
from tao.storage.statements import tables
from tao.storage.statements.sql import NowMs

log = logging.getLogger(__name__)

# A counter jumps to 256 seconds past the clock's time, with the seconds shifted left by that counter's own
# number of bits.
_LEAD_BITS = 8
_MOVING = [int(state) for state in (FenceState.LOGGING, FenceState.FROZEN, FenceState.INCOMING)]

# `ServerIdentity.recorded` and `ServerIdentity.server`, on MySQL, and the database's cluster and name.
SELECT_SERVERS = f"SELECT server_id, @@server_id, cluster_id, name FROM {tables.identity.name}"
SELECT_HAS_RESTARTED = f"SELECT COALESCE(server_start, -1) <> {SERVER_START} FROM {tables.identity.name}"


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


def has_restarted(connection: Connection) -> bool:
    """Whether the server has started since the database was last taken into use."""
    return connection.dialect.name != "sqlite" and bool(
        connection.exec_driver_sql(SELECT_HAS_RESTARTED).scalar()
    )


def take_into_use(connection: Connection, name: str, *, force: bool = False) -> None:
    """Without `force`, counters jump only if the server has restarted, or is not the server last used."""
    found, start = _lock(connection, name), start_of(connection)
    if force or found.recorded not in (None, found.server):
        log.warning("database %s was promoted or restored: it starts a new incarnation", name)
        _start_incarnation(connection, name)
    elif connection.execute(select(tables.identity.c.server_start)).scalar() not in (None, start):
        log.info("the server of database %s has restarted: versions and edge ids jump ahead", name)
        _skip_sequences(connection)
    connection.execute(update(tables.identity).values(server_id=found.server, server_start=start))


def record_lost_commits(connection: Connection, name: str, is_new: Callable[[Connection], bool]) -> None:
    """`is_new` says whether the loss is still to be dealt with, since several nodes may notice it."""
    _lock(connection, name)
    if is_new(connection):
        log.error(
            "database %s has lost commits, and starts a new incarnation: run `tao check --repair`", name
        )
        _start_incarnation(connection, name)
        connection.execute(update(tables.identity).values(lost_commits_ms=NowMs()))


def record_lost_sequences(connection: Connection, name: str, seen: Mapping[int, int]) -> None:
    record_lost_commits(connection, name, partial(has_lost, seen=seen))


def _lock(connection: Connection, name: str) -> ServerIdentity:
    found = read_server_identity(connection, lock=True)
    if found.read_only:  # Root could write all the same, and would break replication.
        raise Unavailable(f"database {name} is read-only")
    return found


def _skip_sequences(connection: Connection) -> None:
    """Makes the sequences jump, and records what each slot skipped.

    Without that record, the jump would hide from other nodes that commits are gone.
    """
    now_s, fence = _now_s(connection), tables.fence.c
    connection.execute(select(fence.slot).with_for_update()).all()
    connection.execute(delete(tables.skipped))
    gaps = select(fence.slot, fence.last_sequence, _next_sequence(now_s))
    connection.execute(insert(tables.skipped).from_select(tables.skipped.columns.keys(), gaps))
    _jump_fences(connection, now_s)


def _start_incarnation(connection: Connection, name: str) -> None:
    now_s, incarnation = _now_s(connection), secrets.randbits(63)
    connection.execute(update(tables.identity).values(incarnation=incarnation))
    # The catalog's tables are empty in any other database.
    connection.execute(
        update(tables.database).where(tables.database.c.name == name).values(incarnation=incarnation)
    )
    connection.execute(update(tables.cluster).values(version=_jump(tables.cluster.c.version, now_s, 8)))
    connection.execute(update(tables.shard).values(epoch=_jump(tables.shard.c.epoch, now_s, 2)))
    generation = _jump(tables.slot_range.c.generation, now_s, 2)
    connection.execute(update(tables.slot_range).values(generation=generation))
    _jump_fences(connection, now_s)
    connection.execute(delete(tables.skipped))


def _jump_fences(connection: Connection, now_s: int) -> None:
    fence = tables.fence.c
    edge_number = _jump(fence.last_edge_number, now_s, 14)
    connection.execute(
        update(tables.fence).values(last_sequence=_next_sequence(now_s), last_edge_number=edge_number)
    )
    # A copy under way may have lost rows or log entries. With its stamp gone, it starts again.
    connection.execute(update(tables.fence).where(fence.state.in_(_MOVING)).values(move_id=fence.move_id - 1))


def _next_sequence(now_s: int) -> ColumnElement[int]:
    return _jump(tables.fence.c.last_sequence, now_s, SEQUENCE_JUMP_BITS)


def _jump(column: ColumnElement[int], now_s: int, bits: int) -> ColumnElement[int]:
    """Even a counter that is ahead of the clock jumps by an amount that depends on the clock.

    Otherwise two restores of one backup would give the counter the same value.
    """
    if_ahead = column + (now_s % (1 << _LEAD_BITS) << bits)
    return case((column < now_s << bits, now_s << bits), else_=if_ahead) + (1 << bits + _LEAD_BITS)


def _now_s(connection: Connection) -> int:
    return int(connection.execute(select(NowMs())).scalar_one()) // 1000
