"""A leader's changes to a move. Each is one transaction, and competes with an operator's for its row."""

from sqlalchemy import Connection, delete, insert, select, update

from tao.catalog.changes import lock_layout
from tao.catalog.moves import UNFINISHED, Move, Phase, State, Tier, read_move, update_move
from tao.model.errors import Unavailable
from tao.storage.statements import tables


class Overtaken(Unavailable):
    """An operator, or another leader, changed the move first."""


def begin_attempt(connection: Connection, move: Move, epoch: int, group_end: int | None) -> Move:
    """Starts an attempt, after which no earlier one can switch.

    With `group_end`, the next group starts copying.
    """
    move = _lock(connection, move, epoch)
    if group_end is not None and move.phase is Phase.IDLE and move.state is State.RUNNING:
        move = update_move(connection, move, phase=Phase.COPY, group_end=group_end)
    return update_move(connection, move, attempt=move.attempt + 1)


def switch(connection: Connection, move: Move, epoch: int, last: int) -> Move:
    """Gives the slots from `next_slot` to `last` to the target."""
    slots = lock_layout(connection).slots
    move = _lock(connection, move, epoch)
    if move.state is State.ABORTING:
        raise Overtaken(f"move {move.id} is being aborted")
    change = {"shard" if move.tier is Tier.SHARD else "database": move.target}
    ranges = slots.reassigned(move.next_slot, last, **change).ranges
    connection.execute(delete(tables.slot_range))
    connection.execute(
        insert(tables.slot_range).values([(span.first, span.last, *span.placement) for span in ranges])
    )
    move = update_move(connection, move, group_end=last, phase=Phase.CLEAN, note=None)
    return _next_group(connection, move) if move.tier is Tier.SHARD else move


def finish_group(connection: Connection, move: Move, epoch: int) -> Move:
    if move.group_end == move.last_slot:
        lock_layout(connection)
    return _next_group(connection, _lock(connection, move, epoch))


def finish_abort(connection: Connection, move: Move, epoch: int, note: str | None) -> Move:
    lock_layout(connection)
    return update_move(
        connection, _lock(connection, move, epoch), state=State.ABORTED, phase=Phase.IDLE, note=note
    )


def report(connection: Connection, move_id: int, rows: int, note: str | None) -> None:
    row = tables.move.c
    unfinished = row.state.in_([state.value for state in UNFINISHED])
    connection.execute(
        update(tables.move)
        .where(row.id == move_id, unfinished)
        .values(rows_copied=row.rows_copied + rows, note=note)
    )


def _next_group(connection: Connection, move: Move) -> Move:
    state = State.DONE if move.group_end == move.last_slot else move.state
    return update_move(
        connection, move, next_slot=move.group_end + 1, phase=Phase.IDLE, state=state, note=None
    )


def _lock(connection: Connection, seen: Move, epoch: int) -> Move:
    move = read_move(connection, seen.id, lock=True)
    lease = select(tables.shard.c.epoch).where(tables.shard.c.name == move.shard).with_for_update()
    if connection.execute(lease).scalar() != epoch:
        raise Overtaken(f"shard {move.shard} has another leader")
    if move.state not in UNFINISHED or (move.attempt, move.phase, move.next_slot) != (
        seen.attempt,
        seen.phase,
        seen.next_slot,
    ):
        raise Overtaken(f"move {move.id} has gone on without this attempt")
    return move
