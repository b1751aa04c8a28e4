"""The outbox, and reading an edge on behalf of its counterpart, which may be in any database.

A row says that an edge's inverse may not match it yet. While an inverse is being filled in, a delivered
row stays, at version 0: it shows that the pair has been joined, and that its primary is now the truth.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from sqlalchemy import Connection, Dialect, delete, update

from tao.cache.packed import Row
from tao.catalog.view import SlotMap
from tao.inverses import EdgeKey
from tao.storage import edges, sql
from tao.storage.fences import FenceState, read_fences
from tao.storage.lookups import for_keys, select_by_key
from tao.storage.steps import perform
from tao.storage.tables import outbox

DELIVERED = 0
_KEY = outbox.primary_key.columns.keys()
_SELECT = select_by_key(outbox, *outbox.c)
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
    seen = {
        edge: Sighting(rows[edge.list_key].get(edge.to_id), sequences[edge.slot], pending.get(edge))
        for edge in readable
    }
    large = {edge: row for edge, (row, *_) in seen.items() if row is not None and row.data is None}
    keyed = [(edge.list_key, row) for edge, row in large.items()]
    loaded = perform(connection, edges.load_large_data(connection.dialect, keyed, budget))
    for edge, row in zip_longest(large, loaded):
        if row is None:
            del seen[edge]
        else:
            seen[edge] = seen[edge]._replace(row=row)
    return seen


def read_versions(connection: Connection, wanted: Iterable[EdgeKey]) -> dict[EdgeKey, int]:
    return to_versions(sql.run(connection, select_versions(connection.dialect, wanted)))


def select_versions(dialect: Dialect, wanted: Iterable[EdgeKey]) -> list[str]:
    return for_keys(dialect, _SELECT, _KEY, [edge.row_key for edge in wanted])


def to_versions(found: Iterable[Any]) -> dict[EdgeKey, int]:
    return {EdgeKey(*row[1:4]): row[4] for row in found}


def write_versions(dialect: Dialect, versions: Mapping[EdgeKey, int]) -> list[str]:
    return sql.upserts(dialect, outbox, _rows(versions))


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
