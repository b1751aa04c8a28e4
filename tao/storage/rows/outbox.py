"""The outbox, and reading an edge on behalf of its counterpart, which may be in any database.

A row says that an edge's inverse may not match it yet. While an inverse is being filled in, a delivered
row stays, at version 0: it shows that the pair has been joined, and that its primary is now the truth.
"""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

from sqlalchemy import Dialect, delete, update

from tao.model.packed import Row
from tao.model.slot_map import SlotMap
from tao.model.slots import slot_of
from tao.model.types.inverses import EdgeKey
from tao.storage.rows import edges, key_joins
from tao.storage.rows.fences import FenceState
from tao.storage.rows.key_joins import Key, KeyJoin
from tao.storage.statements.lookups import for_keys
from tao.storage.statements.steps import Last, Steps
from tao.storage.statements.tables import outbox

DELIVERED = 0
# A transaction is about to change the edge, and may have changed its inverse already.
PREPARED = -1
_SELECT = KeyJoin(
    f"f.generation,f.state,f.last_sequence,x.version,{key_joins.EDGE_COLUMNS}",
    (key_joins.FENCE, key_joins.EDGE, key_joins.OUTBOX),
)
_EDGE_AT = 5
_DELETE = delete(outbox)
_MARK_DELIVERED = update(outbox).values(version=DELIVERED)


class EdgeState(NamedTuple):
    """An edge's row and outbox version, with its slot's fence."""

    row: Row | None
    sequence: int  # Of its slot.
    outbox_version: int | None
    generation: int  # Of its slot.


def read_at_once(dialect: Dialect, wanted: Sequence[EdgeKey]) -> Steps[dict[EdgeKey, EdgeState]]:
    """One statement, without large data. Leaves out the edges whose slots are not served from here."""
    [found] = yield _SELECT.of(dialect, [Key(slot_of(edge.from_id), *edge) for edge in wanted])
    return {
        wanted[row[0] - 1]: EdgeState(
            None if row[_EDGE_AT] is None else Row(*row[_EDGE_AT:]), row[3], row[4], row[1]
        )
        for row in found
        if row[2] is not None and row[2] <= FenceState.LOGGING
    }


def read_whole(dialect: Dialect, wanted: Sequence[EdgeKey], budget: int) -> Steps[dict[EdgeKey, EdgeState]]:
    """In a transaction, with all of their data. Also leaves out those past `budget` bytes."""
    seen = yield from read_at_once(dialect, wanted)
    large = {edge: row for edge, (row, *_) in seen.items() if row is not None and row.data is None}
    keyed = [(edge.list_key, row) for edge, row in large.items()]
    for edge, row in zip_longest(large, (yield from edges.load_large_data(dialect, keyed, budget))):
        if row is None:
            del seen[edge]
        else:
            seen[edge] = seen[edge]._replace(row=row)
    return seen


def agreeing_with(slots: SlotMap, seen: Mapping[EdgeKey, EdgeState]) -> dict[EdgeKey, EdgeState]:
    """The edges whose fences agree with the map."""
    placements = slots.placements
    return {edge: each for edge, each in seen.items() if each.generation == placements[edge.slot].generation}


def acknowledge(
    dialect: Dialect, finished: Mapping[EdgeKey, int], delivered: Mapping[EdgeKey, int]
) -> Steps[None]:
    """Removes the rows that are finished, and marks the others. One with a later version stays as it is."""
    columns = outbox.c.keys()
    yield Last(
        for_keys(dialect, _MARK_DELIVERED, columns, _rows(delivered))
        + for_keys(dialect, _DELETE, columns, _rows(finished))
    )


def _rows(versions: Mapping[EdgeKey, int]) -> list[tuple[int, ...]]:
    return sorted([(slot_of(edge.from_id), *edge, version) for edge, version in versions.items()])
