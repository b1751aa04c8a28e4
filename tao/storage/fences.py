"""Fence rows: one for each slot, in the database that stores it, naming the one leader that may use it."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Dialect, Integer, func, literal_column, null, select, update

from tao.errors import Unavailable
from tao.storage import sql
from tao.storage.tables import fence


class FenceState(IntEnum):
    OPEN = 0
    LOGGING = 1  # Being copied to another database: writes also log their keys.
    FROZEN = 2  # About to switch to the other database.
    CLOSED = 3  # Moved away. The row stays, so that a late reader is refused instead of finding nothing.
    INCOMING = 4  # Being copied to here.


class Token(NamedTuple):
    """Orders a slot's leaders. Epochs count within one shard, so a slot that moves gets a new generation."""

    generation: int
    epoch: int


class Fence(msgspec.Struct, gc=False):
    slot: int
    generation: int
    epoch: int
    state: int
    move_id: int
    last_sequence: int  # Every version in the slot is drawn from this, so none is ever used twice.
    last_edge_number: int

    @property
    def token(self) -> Token:
        return Token(self.generation, self.epoch)

    def admits(self, token: Token) -> bool:
        return (self.generation, self.epoch) == token and self.state <= FenceState.LOGGING


class ReadOnlyServer(Unavailable):
    """Root could write all the same, and what it wrote to a former primary would be lost."""


_NUMBERS = sql.Joined(*fence.c, sql.NowMs())
_SELECT = select(_NUMBERS, null())
_SELECT_TO_WRITE = select(_NUMBERS, literal_column("@@read_only", Integer))


def read_fences(connection: Connection, slots: Iterable[int], *, lock: bool) -> tuple[dict[int, Fence], int]:
    """The fences that exist, and the database's clock. Locks are taken in slot order, against deadlock."""
    statements = select_fences_to_write if lock else select_fences
    return to_fences(sql.run(connection, statements(connection.dialect, slots)))


def select_fences(dialect: Dialect, slots: Iterable[int]) -> list[str]:
    return [sql.where(dialect, _SELECT, _in_slots(slots))]


def select_fences_to_write(dialect: Dialect, slots: Iterable[int]) -> list[str]:
    if dialect.name == "sqlite":
        return select_fences(dialect, slots)
    return [sql.where(dialect, _SELECT_TO_WRITE, _in_slots(slots) + " FOR UPDATE")]


def to_fences(found: Sequence[Any]) -> tuple[dict[int, Fence], int]:
    if found and found[0][1] not in (None, 0, "OFF"):
        raise ReadOnlyServer("the database is read-only")
    rows = [sql.split(row[0]) for row in found]
    return {row[0]: Fence(*row[:-1]) for row in rows}, rows[0][-1] if rows else 0


def save_fences(connection: Connection, fences: Iterable[Fence]) -> None:
    sql.run(connection, write_fences(connection.dialect, fences))


def write_fences(dialect: Dialect, fences: Iterable[Fence]) -> list[str]:
    return sql.upserts(dialect, fence, [msgspec.structs.astuple(row) for row in fences])


def raise_fences(connection: Connection, first: int, last: int, token: Token) -> dict[Token, int]:
    """Raises these slots' fences, never lowering one. Returns how many now have each token."""
    within = fence.c.slot.between(first, last)
    # Only a map that has switched to this database gives a generation above the copied one.
    arrived = (fence.c.state == int(FenceState.INCOMING), fence.c.generation < token.generation)
    connection.execute(update(fence).where(within, *arrived).values(state=int(FenceState.OPEN)))
    lower = (fence.c.generation < token.generation) | (
        (fence.c.generation == token.generation) & (fence.c.epoch < token.epoch)
    )
    connection.execute(
        update(fence).where(within, lower).values(generation=token.generation, epoch=token.epoch)
    )
    tokens = (fence.c.generation, fence.c.epoch)
    counts = connection.execute(select(*tokens, func.count()).where(within).group_by(*tokens))
    return {Token(generation, epoch): count for generation, epoch, count in counts}


def all_admit(connection: Connection, first: int, last: int, token: Token) -> bool:
    admitting = select(func.count()).where(
        fence.c.slot.between(first, last),
        fence.c.generation == token.generation,
        fence.c.epoch == token.epoch,
        fence.c.state <= int(FenceState.LOGGING),
    )
    return connection.execute(admitting).scalar_one() == last - first + 1


def _in_slots(slots: Iterable[int]) -> str:
    return f"slot IN ({sql.integers(sorted(slots))})"
