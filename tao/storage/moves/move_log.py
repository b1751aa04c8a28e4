"""The keys written in slots that are being copied, and copying their rows again.

The log holds each key once, so it is never larger than the data, however long a move is paused.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, Dialect, Table, case, delete

from tao.storage.moves import slot_rows
from tao.storage.moves.slot_rows import SLOT_TABLES, Key, Span, Values
from tao.storage.statements import lookups, sql, tables

# Stored in the log's `kind` column. An outbox row goes with its edge.
_KINDS = {
    tables.edge_list: 1,
    tables.edge: 2,
    tables.outbox: 2,
    tables.graph_object: 3,
    tables.request: 4,
    tables.removal: 5,
    tables.transaction: 6,
}
_DELETE = delete(tables.move_log)


class Replay(NamedTuple):
    entries: list[Values]
    rows: dict[Table, list[Values]]
    more: bool


def entry_key(table: Table, key: Key) -> Key:
    entry = [key[0], _KINDS[table], 0, 0, 0]
    entry[_parts(table)] = key[1:]
    return tuple(entry)


def write_keys(dialect: Dialect, written: Iterable[tuple[Table, Key, int]]) -> list[str]:
    """Each is a table, a key in it, and the sequence of the key's slot."""
    entries = {(*entry_key(table, key), sequence) for table, key, sequence in written}
    return sql.upserts(dialect, tables.move_log, sorted(entries))


def read_replay(connection: Connection, span: Span, limit: int) -> Replay:
    """Some of the log, with the rows as they now are."""
    entries, last = slot_rows.read_chunk(connection, tables.move_log, span, None, limit)
    count = slot_rows.fitting(len(entries), lambda count: _bytes_of(connection, entries[:count]))
    entries, more = entries[:count], last is not None or count < len(entries)
    rows = {table: slot_rows.read_keys(connection, table, _keys(table, entries)) for table in SLOT_TABLES}
    return Replay(entries, rows, more)


def apply_replay(connection: Connection, replay: Replay) -> None:
    for table, rows in replay.rows.items():
        present = {slot_rows.key_of(table, row) for row in rows}
        slot_rows.delete_keys(connection, table, set(_keys(table, replay.entries)) - present)
        sql.upsert(connection, table, rows)


def forget(connection: Connection, replay: Replay) -> None:
    """Deletes the log's entries that have been replayed.

    A key that has been written since has a later version than any that was read from its slot, so its entry
    stays. But a write that changes nothing can record a request without raising its slot's sequence. So a
    request's entry is deleted only if that very entry was read.
    """
    latest: dict[int, int] = {}
    for slot, *_key, version in replay.entries:
        latest[slot] = max(version, latest.get(slot, 0))
    log = tables.move_log
    within = slot_rows.after_key(connection, log, (min(latest), max(latest)), None)
    up_to = sql.beyond(
        connection, list(log.primary_key), replay.entries[-1][:-1], descending=True, inclusive=True
    )
    was_read = log.c.version <= case(latest, value=log.c.slot, else_=0)
    connection.execute(_DELETE.where(*within, up_to, was_read, log.c.kind != _KINDS[tables.request]))
    requests = [entry for entry in replay.entries if entry[1] == _KINDS[tables.request]]
    sql.run(connection, lookups.for_keys(connection.dialect, _DELETE, log.c.keys(), requests))


def not_logged(connection: Connection, table: Table, keys: Sequence[Key]) -> list[Key]:
    entries = slot_rows.read_keys(connection, tables.move_log, [entry_key(table, key) for key in keys])
    return sorted(set(keys) - set(_keys(table, entries)))


def _bytes_of(connection: Connection, entries: Sequence[Values]) -> int:
    return sum(slot_rows.bytes_of_keys(connection, table, _keys(table, entries)) for table in SLOT_TABLES)


def _keys(table: Table, entries: Iterable[Values]) -> list[Key]:
    parts, kind = _parts(table), _KINDS[table]
    return [(entry[0], *entry[parts]) for entry in entries if entry[1] == kind]


def _parts(table: Table) -> slice:
    """Where an entry has the table's key. An id needs 64 bits, so it cannot go in `assoc_type`."""
    start = 3 if table in (tables.graph_object, tables.transaction) else 2
    return slice(start, start + len(table.primary_key) - 1)
