"""Finding many rows by their keys, in the form that each back end plans most cheaply."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import ClauseElement, Connection, Select, Table, select

from tao.storage import sql

_KEYS_PER_STATEMENT = 500


def select_by_key(table: Table, *columns: Any) -> Select[*tuple[Any, ...]]:
    # Weighing the other indexes for each key costs MariaDB five times as much as reading the rows.
    return select(*columns).with_hint(table, "FORCE INDEX (PRIMARY)", "mysql")


def with_keys(
    connection: Connection,
    statement: ClauseElement,
    columns: Sequence[str],
    keys: Iterable[tuple[int, ...]],
    suffix: str = "",
) -> list[Any]:
    """Runs a statement that has no WHERE on the rows with these keys. Returns what it selects."""
    return sql.run(connection, for_keys(connection, statement, columns, keys, suffix))


def for_keys(
    connection: Connection,
    statement: ClauseElement,
    columns: Sequence[str],
    keys: Iterable[tuple[int, ...]],
    suffix: str = "",
) -> list[str]:
    """The SQL that `with_keys` runs."""
    listed = list(keys)
    starts = range(0, len(listed), _KEYS_PER_STATEMENT)
    terms = (_term(connection, columns, listed[start : start + _KEYS_PER_STATEMENT]) for start in starts)
    return [sql.where(connection, statement, term + suffix) for term in terms]


def _term(connection: Connection, columns: Sequence[str], keys: Sequence[tuple[int, ...]]) -> str:
    if len(keys) == 1:  # MySQL promises an index range only for two row values or more.
        return " AND ".join(f"{name}=%d" for name in columns) % keys[0]
    row = f"({','.join(['%d'] * len(columns))})"
    values = ",".join([row % key for key in keys])
    if connection.dialect.name == "sqlite":
        # It walks the table for a bare list, and for ORs it walks whatever start of the key they share.
        values = f"SELECT * FROM (VALUES {values})"
    return f"({','.join(columns)}) IN ({values})"
