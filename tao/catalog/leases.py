"""Changing a shard's lease. Each change is one compare-and-swap, so a frozen node holds no lock."""

from typing import Any

from sqlalchemy import ColumnElement, Connection, case, update

from tao.catalog.view import Lease
from tao.storage.sql import NowMs
from tao.storage.tables import shard


def take(
    connection: Connection, seen: Lease, holder: str, address: str, lease_ms: int, *, if_expired: bool
) -> bool:
    """Takes the lease, in the next epoch, if it is still as `seen`."""
    conditions = [shard.c.holder == seen.holder]
    if if_expired:
        conditions.append(shard.c.expires_ms <= NowMs())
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


def _swap(
    connection: Connection,
    name: str,
    epoch: int,
    conditions: list[ColumnElement[bool]],
    values: dict[str, Any],
) -> bool:
    statement = update(shard).where(shard.c.name == name, shard.c.epoch == epoch, *conditions).values(values)
    return connection.execute(statement).rowcount == 1
