"""Locking and reading all that a batch of writes concerns, with one statement."""

from collections.abc import Sequence
from time import monotonic
from typing import Any, NamedTuple

from sqlalchemy import Dialect

from tao.model.keys import list_key
from tao.model.packed import Row
from tao.model.types.inverses import EdgeKey
from tao.storage.rows import key_joins
from tao.storage.rows.fences import ReadOnlyServer
from tao.storage.rows.key_joins import Key, KeyJoin
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import tables
from tao.storage.statements.lookups import for_keys, select_by_key
from tao.storage.statements.steps import Steps, select_groups
from tao.storage.writes.stored import ListRow, NoteKey, SlotRow, Stored

_SELECT_NOTES = select_by_key(tables.request, *tables.request.c)
_SELECT_REMOVALS = select_by_key(tables.removal, *tables.removal.c)
_COLUMNS = (
    "f.generation,f.epoch,f.state,f.last_sequence,f.last_edge_number,l.edge_count,l.version,l.last_time,"
    f"{key_joins.EDGE_COLUMNS},{key_joins.OBJECT_COLUMNS},length(o.data),{{now_us}},{{read_only}}"
)
_JOINS = (key_joins.FENCE, key_joins.LIST, key_joins.EDGE, key_joins.OBJECT)
_SELECT = KeyJoin(_COLUMNS, _JOINS, lock=True)
_SELECT_WITH_OUTBOX = KeyJoin(f"{_COLUMNS},x.version", (*_JOINS, key_joins.OUTBOX), lock=True)
_LIST_AT, _EDGE_AT, _OBJECT_AT, _NOW_AT, _READ_ONLY_AT, _OUTBOX_AT = 6, 9, 17, 23, 24, 25


class ClockReading(NamedTuple):
    now_s: float  # By the database's clock, at some moment between these two of time.monotonic().
    asked_at: float
    answered_at: float


def lock_rows(dialect: Dialect, keys: list[Key], *, with_outbox: bool) -> Steps[tuple[Stored, ClockReading]]:
    """Leaves out large data.

    Each key names a slot, a list, an edge or an object. `keys` must not be empty.
    """
    statement = (_SELECT_WITH_OUTBOX if with_outbox else _SELECT).of(dialect, keys)
    asked_at = monotonic()
    [found] = yield statement
    if found[0][_READ_ONLY_AT]:
        raise ReadOnlyServer("the database is read-only")
    now_us = found[0][_NOW_AT]
    stored, clock = Stored(now_us // 1000, True), ClockReading(now_us / 1e6, asked_at, monotonic())
    _take_rows(stored, keys, found, with_outbox)
    return stored, clock


def read_notes(dialect: Dialect, stored: Stored, keys: list[NoteKey]) -> Steps[None]:
    """Call it with their slots' fences locked. A note that has expired counts as absent."""
    columns = tables.request.primary_key.columns.keys()
    [found] = yield from select_groups(for_keys(dialect, _SELECT_NOTES, columns, keys))
    for *key, expires_ms, data in found:
        if expires_ms > stored.now_ms:
            stored.notes[key[0], key[1], key[2], key[3]] = bytes(data)


def read_removals(dialect: Dialect, stored: Stored, edges: list[EdgeKey]) -> Steps[None]:
    """As `read_notes`, for the times at which these edges were removed."""
    columns = tables.removal.primary_key.columns.keys()
    keys = [edge.row_key for edge in edges]
    [found] = yield from select_groups(for_keys(dialect, _SELECT_REMOVALS, columns, keys))
    for _slot, assoc_type, from_id, to_id, time, expires_ms in found:
        if expires_ms > stored.now_ms:
            stored.removals[EdgeKey(assoc_type, from_id, to_id)] = time


def _take_rows(stored: Stored, keys: list[Key], found: Sequence[Any], with_outbox: bool) -> None:
    for columns in found:
        row = tuple(columns)
        key = keys[row[0] - 1]
        slot = key.slot
        if slot not in stored.fences and row[1] is not None:
            stored.fences[slot] = SlotRow(slot, row[1], row[2], row[3], row[4], row[5])
        if key.object_id is not None:
            is_there = row[_OBJECT_AT] is not None
            stored.objects[key.object_id] = (
                ObjectRow(key.object_id, *row[_OBJECT_AT:_NOW_AT]) if is_there else None
            )
        elif key.assoc_type is not None and key.from_id is not None:
            of_list = list_key(key.assoc_type, key.from_id)
            rows = stored.lists.get(of_list)
            if rows is None:
                rows = ListRow(slot, key.assoc_type, key.from_id, row[_LIST_AT] or 0, row[_LIST_AT + 1] or 0)
                rows.last_time, stored.lists[of_list] = row[_LIST_AT + 2] or 0, rows
            if key.to_id is not None:
                rows.edges[key.to_id] = None if row[_EDGE_AT] is None else Row(*row[_EDGE_AT:_OBJECT_AT])
                if with_outbox and row[_OUTBOX_AT] is not None:
                    stored.in_outbox.add(EdgeKey(key.assoc_type, key.from_id, key.to_id))
