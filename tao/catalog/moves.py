"""Moves as the catalog records them. One is of a run of slots with one shard and one database."""

from enum import StrEnum
from typing import Any, NamedTuple

from sqlalchemy import Connection, select, update

from tao.storage.statements import tables


class Tier(StrEnum):
    SHARD = "shard"
    DATABASE = "database"


class State(StrEnum):
    RUNNING = "running"
    PAUSED = "paused"
    ABORTING = "aborting"
    DONE = "done"
    ABORTED = "aborted"


class Phase(StrEnum):
    """Of the group of slots that is moving between databases."""

    IDLE = "idle"
    COPY = "copy"  # The source has them, and may be logging or frozen.
    CLEAN = "clean"  # The target has them, and the source's rows are still to be deleted.


UNFINISHED = (State.RUNNING, State.PAUSED, State.ABORTING)


class Move(NamedTuple):
    id: int
    tier: Tier
    first_slot: int
    last_slot: int
    shard: str  # Whose leader runs it.
    source: str
    target: str
    state: State
    phase: Phase
    attempt: int
    next_slot: int  # The first of the group.
    group_end: int  # The last of the group.
    rows_per_s: int | None
    warm: bool
    rows_copied: int
    created_ms: int
    note: str | None

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.last_slot + 1)

    @property
    def slots_moved(self) -> int:
        return (self.group_end + 1 if self.phase is Phase.CLEAN else self.next_slot) - self.first_slot

    @property
    def stamp(self) -> int:
        """The number with which this attempt marks fences.

        It rises with each attempt, and from move to move.
        """
        return (self.created_ms << 20) + self.attempt  # Not the id, which a restored catalog gives again.


def read_moves(connection: Connection, *, finished_too: bool = False) -> tuple[Move, ...]:
    statement = select(tables.move).order_by(tables.move.c.id)
    if not finished_too:
        statement = statement.where(tables.move.c.state.in_([state.value for state in UNFINISHED]))
    return tuple(map(_to_move, connection.execute(statement)))


def read_move(connection: Connection, move_id: int, *, lock: bool = False) -> Move:
    statement = select(tables.move).where(tables.move.c.id == move_id)
    return _to_move(connection.execute(statement.with_for_update() if lock else statement).one())


def update_move(connection: Connection, move: Move, **changes: Any) -> Move:
    connection.execute(update(tables.move).where(tables.move.c.id == move.id).values(plain(changes)))
    return move._replace(**changes)


def plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value.value if isinstance(value, StrEnum) else value for name, value in values.items()}


def _to_move(row: Any) -> Move:
    return Move(*row)._replace(tier=Tier(row.tier), state=State(row.state), phase=Phase(row.phase))
