"""Changing a shard's lease. Each change is one compare-and-swap, so a frozen node holds no lock."""

import secrets
from typing import Any

from sqlalchemy import ColumnElement, Connection, case, func, select, update

from tao.catalog.view import KEEPS_LOG_MARK, Lease
from tao.storage.statements.sql import NowMs
from tao.storage.statements.tables import shard


def new_holder_id(lease_ms: int) -> str:
    return f"{KEEPS_LOG_MARK}{secrets.token_hex(16)}:{lease_ms:d}"


def take(
    connection: Connection, seen: Lease, holder: str, address: str, lease_ms: int, *, if_not_renewed: bool
) -> bool:
    """Takes the lease, in the next epoch, if it is still as `seen`."""
    conditions = [shard.c.holder == seen.holder]
    if if_not_renewed:
        conditions.append(shard.c.expires_ms == seen.expires_ms)
    values = {"holder": holder, "address": address, "epoch": seen.epoch + 1, "successor": None}
    return _swap(connection, seen.shard, seen.epoch, conditions, {**values, "expires_ms": NowMs() + lease_ms})


def renew(connection: Connection, name: str, epoch: int, holder: str, lease_ms: int) -> bool:
    """Also works on a lease that has run out, so long as nobody has taken it."""
    return _swap(connection, name, epoch, [shard.c.holder == holder], {"expires_ms": NowMs() + lease_ms})


def give_up(connection: Connection, name: str, epoch: int, holder: str, lease_ms: int) -> bool:
    """Frees the lease. If a successor is named, it is kept for that node for one more period."""
    expires_ms = case((shard.c.successor.is_(None), 0), else_=NowMs() + lease_ms)
    return _swap(
        connection, name, epoch, [shard.c.holder == holder], {"holder": None, "expires_ms": expires_ms}
    )


def name_successor(connection: Connection, seen: Lease, address: str) -> bool:
    return _swap(connection, seen.shard, seen.epoch, [], {"successor": address})


def touch(connection: Connection, seen: Lease) -> bool:
    """Changes nothing, but waits or fails as a renewal would."""
    return _swap(connection, seen.shard, seen.epoch, [], {"epoch": seen.epoch})


def open_session(connection: Connection, holder: str) -> None:
    """Takes a named lock, which the server frees as soon as this connection ends. SQLite has none."""
    if connection.dialect.name != "sqlite":
        name = _lock_name(holder)
        is_held = func.is_used_lock(name) == func.connection_id()
        connection.execute(select(case((is_held, 1), else_=func.get_lock(name, 0))))


def has_session(connection: Connection, holder: str) -> bool:
    if connection.dialect.name == "sqlite":
        return False
    return connection.execute(select(func.is_used_lock(_lock_name(holder)))).scalar() is not None


def _lock_name(holder: str) -> str:
    return f"tao:{holder}"[:64]


def _swap(
    connection: Connection,
    name: str,
    epoch: int,
    conditions: list[ColumnElement[bool]],
    values: dict[str, Any],
) -> bool:
    statement = update(shard).where(shard.c.name == name, shard.c.epoch == epoch, *conditions).values(values)
    return connection.execute(statement).rowcount == 1
