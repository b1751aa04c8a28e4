"""Fence rows: one for each slot, in the database that stores it, naming the one leader that may use it."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Dialect, func, null, select, text, update

from tao.model.errors import NotMine, Unavailable
from tao.storage.statements import sql
from tao.storage.statements.steps import Rows, Steps
from tao.storage.statements.tables import fence


class FenceState(IntEnum):
    OPEN = 0
    LOGGING = 1  # Being copied to another database: writes also log their keys.
    FROZEN = 2  # About to switch to the other database.
    CLOSED = 3  # Moved away. The row stays, so that a late reader is refused instead of finding nothing.
    INCOMING = 4  # Being copied to here.


class FenceOwner(NamedTuple):
    """The leader that a fence admits; a later one compares higher.

    Epochs count within a shard, so a move raises the generation.
    """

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
    def owner(self) -> FenceOwner:
        return FenceOwner(self.generation, self.epoch)

    def admits(self, owner: FenceOwner) -> bool:
        return (self.generation, self.epoch) == owner and self.state <= FenceState.LOGGING


class ReadOnlyServer(Unavailable):
    """The server is read-only.

    Root could still write, but what it wrote to a former primary would be lost.
    """


class Fenced(NotMine):
    """The slot's fence does not admit this leader."""

    def __init__(self, slot: int, fence: Fence | None) -> None:
        super().__init__(f"slot {slot} is changing its leader or its database")
        self.slot = slot
        self.fence = fence


_SELECT = select(sql.Joined(*fence.c, sql.NowMs()), null())
_SELECT_COUNTERS = select(fence.c.slot, fence.c.last_sequence, fence.c.last_edge_number)


def read_fences(connection: Connection, slots: Iterable[int]) -> dict[int, Fence]:
    """The fences of those slots that have one."""
    return to_fences(sql.run(connection, select_fences(connection.dialect, slots)))[0]


def select_fences(dialect: Dialect, slots: Iterable[int]) -> list[str]:
    return [sql.where(dialect, _SELECT, f"slot IN ({sql.integers(sorted(slots))})")]


def to_fences(found: Sequence[Any]) -> tuple[dict[int, Fence], int]:
    """The fences in the rows, and the database's clock."""
    rows = [sql.split(row[0]) for row in found]
    return {row[0]: Fence(*row[:-1]) for row in rows}, rows[0][-1] if rows else 0


def read_counters(dialect: Dialect, first: int, last: int) -> Steps[Rows]:
    """Each slot, with its last sequence and edge number."""
    [found] = yield [sql.where(dialect, _SELECT_COUNTERS, f"slot BETWEEN {first:d} AND {last:d}")]
    return found


def save_fences(connection: Connection, fences: Iterable[Fence]) -> None:
    sql.upsert(connection, fence, [msgspec.structs.astuple(row) for row in fences])


def skip_a_sequence(connection: Connection, slots: Iterable[int]) -> None:
    """After this, a transaction that was sent earlier has either ended, or can no longer commit.

    One that has locked a fence is waited for. One that has yet to arrive expects the old sequence.
    """
    among = text(f"slot IN ({sql.integers(sorted(slots))})")
    connection.execute(update(fence).where(among).values(last_sequence=fence.c.last_sequence + 1))


def raise_fences(connection: Connection, first: int, last: int, owner: FenceOwner) -> dict[FenceOwner, int]:
    """Raises these slots' fences, never lowering one. Returns how many now have each owner."""
    within = fence.c.slot.between(first, last)
    # Only a map that has switched to this database gives a generation above the copied one.
    arrived = (fence.c.state == int(FenceState.INCOMING), fence.c.generation < owner.generation)
    connection.execute(update(fence).where(within, *arrived).values(state=int(FenceState.OPEN)))
    lower = (fence.c.generation < owner.generation) | (
        (fence.c.generation == owner.generation) & (fence.c.epoch < owner.epoch)
    )
    connection.execute(
        update(fence).where(within, lower).values(generation=owner.generation, epoch=owner.epoch)
    )
    owners = (fence.c.generation, fence.c.epoch)
    counts = connection.execute(select(*owners, func.count()).where(within).group_by(*owners))
    return {FenceOwner(generation, epoch): count for generation, epoch, count in counts}


def all_admit(connection: Connection, first: int, last: int, owner: FenceOwner) -> bool:
    admitting = select(func.count()).where(
        fence.c.slot.between(first, last),
        fence.c.generation == owner.generation,
        fence.c.epoch == owner.epoch,
        fence.c.state <= int(FenceState.LOGGING),
    )
    return connection.execute(admitting).scalar_one() == last - first + 1
