"""Finding many rows by their keys, in the form that each back end plans most cheaply."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import ClauseElement, Dialect, Select, Table, select

from tao.storage.statements import sql

_KEYS_PER_STATEMENT = 500
# A DELETE or an UPDATE gets no index hint, and MariaDB's planning for each key grows with their number.
KEYS_PER_CHANGE = 50


def select_by_key(table: Table, *columns: Any) -> Select[*tuple[Any, ...]]:
    # Weighing the other indexes for each key costs MariaDB five times as much as reading the rows.
    return select(*columns).with_hint(table, "FORCE INDEX (PRIMARY)", "mysql")


def for_keys(
    dialect: Dialect, statement: ClauseElement, columns: Sequence[str], keys: Iterable[tuple[int, ...]]
) -> list[str]:
    """A statement that has no WHERE, for the rows with these keys."""
    listed = list(keys)
    step = _KEYS_PER_STATEMENT if isinstance(statement, Select) else KEYS_PER_CHANGE
    return [
        sql.where(dialect, statement, key_term(dialect, columns, listed[start : start + step]))
        for start in range(0, len(listed), step)
    ]


def key_term(dialect: Dialect, columns: Sequence[str], keys: Sequence[tuple[int, ...]]) -> str:
    if len(keys) == 1:  # MySQL promises an index range only for two row values or more.
        return "=%d AND ".join([*columns, ""]).removesuffix(" AND ") % keys[0]
    row = f"({','.join(['%d'] * len(columns))})"
    values = ",".join([row % key for key in keys])
    if dialect.name == "sqlite":
        # It walks the table for a bare list, and for ORs it walks whatever start of the key they share.
        values = f"SELECT * FROM (VALUES {values})"
    return f"({','.join(columns)}) IN ({values})"
