"""Fence rows: one for each slot, in the database that stores it, naming the one leader that may use it."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Dialect, func, null, select, text, update

from tao.model.errors import NotMine, Unavailable
from tao.storage.statements import sql
from tao.storage.statements.steps import Rows, Steps, perform, select_groups
from tao.storage.statements.tables import fence, skipped

# When commits may have been lost, each slot's sequence jumps to the clock's seconds, shifted left by this
# many bits. So a jump is at least half of `1 << SEQUENCE_JUMP_BITS`, which tells it from ordinary writes.
SEQUENCE_JUMP_BITS = 20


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
_SELECT_SKIPPED = select(skipped)
_COUNT = select(func.count()).select_from(fence)


def read_fences(connection: Connection, slots: Iterable[int]) -> dict[int, Fence]:
    """The fences of those slots that have one."""
    return to_fences(sql.run(connection, select_fences(connection.dialect, slots)))[0]


def select_fences(dialect: Dialect, slots: Iterable[int]) -> list[str]:
    return [sql.where(dialect, _SELECT, f"slot IN ({sql.integers(sorted(slots))})")]


def to_fences(found: Sequence[Any]) -> tuple[dict[int, Fence], int]:
    """The fences in the rows, and the database's clock."""
    rows = [sql.split(row[0]) for row in found]
    return {row[0]: Fence(*row[:-1]) for row in rows}, rows[0][-1] if rows else 0


def read_counters(dialect: Dialect, first: int, last: int, seen: Mapping[int, int]) -> Steps[Rows | None]:
    """Each open slot, with its last sequence and edge number.

    `seen` has sequences that were committed before this call. Returns None if the database has lost any of
    them.
    """
    return _read_counters(dialect, f"slot BETWEEN {first:d} AND {last:d}", seen)


def has_lost(connection: Connection, seen: Mapping[int, int]) -> bool:
    """Whether the database has lost any sequence in `seen`, which must not be empty."""
    among = f"slot IN ({sql.integers(sorted(seen))})"
    return perform(connection, _read_counters(connection.dialect, among, seen)) is None


def _read_counters(dialect: Dialect, slots: str, seen: Mapping[int, int]) -> Steps[Rows | None]:
    """Skips slots that are not open, since their writes may be going to another database."""
    counters, gaps = yield from select_groups(
        [sql.where(dialect, _SELECT_COUNTERS, f"{slots} AND state<={FenceState.LOGGING:d}")],
        [sql.where(dialect, _SELECT_SKIPPED, slots)] if seen else [],
    )
    skipping = {slot for slot, low, high in gaps if low < seen.get(slot, 0) < high}
    is_lost = bool(seen) and any(slot in skipping or last < seen.get(slot, 0) for slot, last, _ in counters)
    return None if is_lost else counters


def follows_on(sequence: int, seen: int | None) -> bool:
    """False if a slot's sequence has gone back, or has jumped, since it was last seen."""
    return seen is None or 0 <= sequence - seen < 1 << SEQUENCE_JUMP_BITS - 1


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


def all_admit(dialect: Dialect, spans: Sequence[tuple[int, int, FenceOwner]]) -> Steps[bool]:
    """Whether each span's fences, from its first slot to its last, admit its owner."""
    terms = [
        f"slot BETWEEN {first:d} AND {last:d} AND generation={owner.generation:d} AND epoch={owner.epoch:d}"
        f" AND state<={FenceState.LOGGING:d}"
        for first, last, owner in spans
    ]
    [counts] = yield from select_groups(sql.for_any(dialect, _COUNT, terms))
    return bool(sum(count for (count,) in counts) == sum(last - first + 1 for first, last, _ in spans))
