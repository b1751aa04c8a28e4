"""The outbox, and reading an edge on behalf of its counterpart, which may be in any database.

A row says that an edge's inverse may not match it yet. While an inverse is being filled in, a delivered
row stays, at version 0: it shows that the pair has been joined, and that its primary is now the truth.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, update

from tao.cache.packed import Row
from tao.catalog.view import SlotMap
from tao.inverses import EdgeKey
from tao.storage import edges, slot_rows, sql
from tao.storage.fences import FenceState, read_fences
from tao.storage.tables import outbox

DELIVERED = 0
_DELETE = delete(outbox)
_MARK_DELIVERED = update(outbox).values(version=DELIVERED)


class Sighting(NamedTuple):
    row: Row | None  # With all of its data.
    sequence: int  # Of its slot.
    outbox_version: int | None


def sight(
    connection: Connection, wanted: Sequence[EdgeKey], slots: SlotMap, budget: int
) -> dict[EdgeKey, Sighting]:
    """Leaves out the edges whose fence is not as `slots` has it, and those past `budget` bytes."""
    fences, _now_ms = read_fences(connection, {edge.slot for edge in wanted}, lock=False)
    sequences = {
        slot: fence.last_sequence
        for slot, fence in fences.items()
        if fence.generation == slots.placements[slot].generation and fence.state <= FenceState.LOGGING
    }
    readable = [edge for edge in wanted if edge.slot in sequences]
    by_list: defaultdict[bytes, list[int]] = defaultdict(list)
    for edge in readable:
        by_list[edge.list_key].append(edge.to_id)
    rows, pending = edges.read_rows(connection, by_list), read_versions(connection, readable)
    seen = {}
    for edge in readable:
        row = rows[edge.list_key].get(edge.to_id)
        if row is not None and row.data is None:
            if budget <= 0:
                continue
            [row] = edges.with_large_data(connection, edge.list_key, [row], budget)
            budget -= len(row.data or b"")
        seen[edge] = Sighting(row, sequences[edge.slot], pending.get(edge))
    return seen


def read_versions(connection: Connection, wanted: Iterable[EdgeKey]) -> dict[EdgeKey, int]:
    rows = slot_rows.read_keys(connection, outbox, [edge.row_key for edge in wanted])
    return {EdgeKey(*row[1:4]): row[4] for row in rows}


def add(connection: Connection, versions: Mapping[EdgeKey, int]) -> None:
    sql.upsert(connection, outbox, _rows(versions))


def remove(connection: Connection, versions: Mapping[EdgeKey, int]) -> None:
    sql.where_any(connection, _DELETE, _unchanged(versions))


def mark_delivered(connection: Connection, versions: Mapping[EdgeKey, int]) -> None:
    sql.where_any(connection, _MARK_DELIVERED, _unchanged(versions))


def _unchanged(versions: Mapping[EdgeKey, int]) -> list[str]:
    """A row that has been written again since it was read is still to be delivered."""
    columns = outbox.c.keys()
    return [sql.equal(columns, row) for row in _rows(versions)]


def _rows(versions: Mapping[EdgeKey, int]) -> list[tuple[int, ...]]:
    return sorted((*edge.row_key, version) for edge, version in versions.items())
