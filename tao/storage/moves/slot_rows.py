"""Whole rows of the tables that travel with a slot, in chunks that are bounded in rows and in bytes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Delete, Select, Table, delete, func, select

from tao.storage.statements import sql, tables

Key = tuple[int, ...]
Values = tuple[Any, ...]
Span = tuple[int, int]

# Only fenced writes change these, so two copies of them can be compared.
DATA_TABLES = (tables.edge_list, tables.edge, tables.graph_object)
SLOT_TABLES = (*DATA_TABLES, tables.outbox, tables.request, tables.removal, tables.transaction)
CHUNK_BYTES = 4 * 1024 * 1024
_MAX_OBJECTS = 256  # Even measuring many more could take too long, since each may be a megabyte.


class Chunk(NamedTuple):
    rows: list[Values]
    last: Key | None  # None: there is no more.


def key_of(table: Table, row: Values) -> Key:
    return row[: len(table.primary_key)]


def read_chunk(connection: Connection, table: Table, span: Span, after: Key | None, limit: int) -> Chunk:
    within = after_key(connection, table, span, after)
    limit = _rows_that_fit(connection, table, within, limit)
    statement = select(table).where(*within).order_by(*table.primary_key).limit(limit)
    rows = list(map(tuple, connection.execute(statement)))
    return Chunk(rows, key_of(table, rows[-1]) if len(rows) == limit else None)


def delete_chunk(
    connection: Connection, table: Table, span: Span, after: Key | None, limit: int
) -> Key | None:
    """Returns the last key that it deleted, unless there is no more."""
    within = after_key(connection, table, span, after)
    last = key_at(connection, table, within, _rows_that_fit(connection, table, within, limit) - 1)
    if last is not None:
        within.append(sql.beyond(connection, list(table.primary_key), last, descending=True, inclusive=True))
    connection.execute(delete(table).where(*within))
    return last


def last_key(connection: Connection, table: Table, span: Span) -> Key | None:
    statement = select(*table.primary_key).where(*after_key(connection, table, span, None))
    row = connection.execute(
        statement.order_by(*(column.desc() for column in table.primary_key)).limit(1)
    ).first()
    return None if row is None else tuple(row)


def group_end(connection: Connection, span: Span, rows: int) -> int:
    """The slot by which some table has had this many rows, or else the span's last."""
    keys = [
        key_at(connection, table, after_key(connection, table, span, None), rows)
        for table in (*DATA_TABLES, tables.request, tables.removal)
    ]
    return min((key[0] for key in keys if key is not None), default=span[1])


def after_key(
    connection: Connection, table: Table, span: Span, after: Key | None
) -> list[ColumnElement[bool]]:
    # Not BETWEEN: of one slot, MariaDB makes that an equality, and then reads and sorts all of it.
    start = (
        table.c.slot > span[0] - 1
        if after is None
        else sql.beyond(connection, list(table.primary_key), after, descending=False)
    )
    return [start, table.c.slot < span[1] + 1]


def fitting(limit: int, bytes_of_first: Callable[[int], int]) -> int:
    """How many make a chunk, one at least. Measuring reads the data, so it starts with a few."""
    fits, count = 1, min(limit, 4)
    while count > fits and bytes_of_first(count) <= CHUNK_BYTES:
        fits, count = count, min(limit, count * 8)
    return fits


def key_at(
    connection: Connection, table: Table, within: Sequence[ColumnElement[bool]], offset: int
) -> Key | None:
    statement = select(*table.primary_key).where(*within).order_by(*table.primary_key).offset(offset).limit(1)
    row = connection.execute(statement).first()
    return None if row is None else tuple(row)


def read_keys(connection: Connection, table: Table, keys: Iterable[Key]) -> list[Values]:
    return list(map(tuple, sql.where_any(connection, _statements(table)[0], _terms(table, keys))))


def bytes_of_keys(connection: Connection, table: Table, keys: Iterable[Key]) -> int:
    if "data" not in table.c:
        return 0
    return sum(int(row[0] or 0) for row in sql.where_any(connection, _size(table), _terms(table, keys)))


def delete_keys(connection: Connection, table: Table, keys: Iterable[Key]) -> None:
    sql.where_any(connection, _statements(table)[1], _terms(table, keys))


def _rows_that_fit(
    connection: Connection, table: Table, within: Sequence[ColumnElement[bool]], limit: int
) -> int:
    if "data" not in table.c:
        return limit
    sizes = select(func.length(table.c.data).label("size")).where(*within).order_by(*table.primary_key)
    return fitting(
        min(limit, _MAX_OBJECTS) if table in (tables.graph_object, tables.request) else limit,
        lambda count: (
            connection.execute(select(func.sum(sizes.limit(count).subquery().c.size))).scalar() or 0
        ),
    )


@lru_cache
def _statements(table: Table) -> tuple[Select[Any], Delete]:
    return select(table), delete(table)


@lru_cache
def _size(table: Table) -> Select[Any]:
    return select(func.sum(func.length(table.c.data)))


def _terms(table: Table, keys: Iterable[Key]) -> list[str]:
    *leading, final = table.primary_key.columns.keys()
    groups: defaultdict[Key, list[int]] = defaultdict(list)
    for key in keys:
        groups[key[:-1]].append(key[-1])
    return [
        term
        for prefix, ids in groups.items()
        for term in sql.terms_for_ids(f"{sql.equal(leading, prefix)} AND {final}", ids)
    ]
