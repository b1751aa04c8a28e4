"""Fencing a mover. It stamps the fences on both sides, and each of its transactions checks the stamp.

Stamps only rise, so a mover that wakes after a later attempt has begun can change nothing.
"""

from collections.abc import Collection

from msgspec.structs import replace
from sqlalchemy import ColumnElement, Connection, delete, func, select, update

from tao.model.errors import Unavailable
from tao.storage.moves.slot_rows import Span
from tao.storage.rows.fences import Fence, FenceState, save_fences
from tao.storage.statements.tables import fence, skipped

SERVING = (FenceState.OPEN, FenceState.LOGGING, FenceState.FROZEN)
VACANT = (FenceState.CLOSED, FenceState.INCOMING)


class Superseded(Unavailable):
    """The fences are not as this mover left them."""

    def __init__(self, span: Span) -> None:
        super().__init__(f"the fences of slots {span[0]}-{span[1]} are not as this move needs them")


def mark(
    connection: Connection, span: Span, stamp: int, was: Collection[FenceState], state: FenceState
) -> None:
    _require(connection, span, fence.c.move_id <= stamp, was)
    connection.execute(
        update(fence).where(fence.c.slot.between(*span)).values(state=int(state), move_id=stamp)
    )


def hold(connection: Connection, span: Span, stamp: int, states: Collection[FenceState]) -> None:
    """Locks the fences for the rest of the transaction."""
    _require(connection, span, fence.c.move_id == stamp, states)


def receive(connection: Connection, fences: Collection[Fence], stamp: int) -> None:
    """Takes the source's counters, and its generation: only a later one opens these fences."""
    save_fences(connection, (replace(each, state=int(FenceState.INCOMING), move_id=stamp) for each in fences))
    # These counters did not skip what this database's own did.
    connection.execute(delete(skipped).where(skipped.c.slot.in_([each.slot for each in fences])))


def _require(
    connection: Connection, span: Span, stamped: ColumnElement[bool], states: Collection[FenceState]
) -> None:
    matching = select(func.count()).where(
        fence.c.slot.between(*span), stamped, fence.c.state.in_(list(map(int, states)))
    )
    if connection.execute(matching.with_for_update()).scalar_one() != span[1] - span[0] + 1:
        raise Superseded(span)
