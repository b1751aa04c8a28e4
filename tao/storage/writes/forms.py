"""The fixed parts of a write transaction's statements, worked out once for each dialect."""

from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import Dialect, Table, case, func, literal_column, or_
from sqlalchemy.dialects import mysql

from tao.storage.statements import sql, tables

_EXPECTED = "__expected__"
_EDGE_VALUES = "time_ms seq id version edge_rank hidden data"
# For each table: the columns that are compared with a guess (beside the primary key), and the columns to set.
_CHECKS = {
    tables.edge_list: ("edge_count version", "edge_count version last_time"),
    tables.edge: (_EDGE_VALUES, _EDGE_VALUES),
    # Only an object that does not expire can be guessed.
    tables.graph_object: (
        "object_type created_ms version data",
        "version object_type created_ms expires_ms data",
    ),
}


class TableForm(NamedTuple):
    name: str
    key: tuple[str, ...]
    insert: str  # Comes before the rows.
    replacing: str  # Comes after them, if they replace whatever is stored.
    # The rest is only for MySQL.
    compared: str = ""
    # These come after the rows, around the condition that a stored row must meet.
    before_check: str = ""
    after_check: str = ""


class Forms:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.now_ms = sql.compiled(sql.NowMs(), dialect)
        (
            self.lists,
            self.edges,
            self.objects,
            self.outbox,
            self.notes,
            self.removals,
            self.records,
            self.feed,
            self.log,
        ) = (
            _form(table, dialect)
            for table in (
                tables.edge_list,
                tables.edge,
                tables.graph_object,
                tables.outbox,
                tables.request,
                tables.removal,
                tables.transaction,
                tables.feed,
                tables.write_log,
            )
        )
        self.keeping_data = sql.upsert_parts(tables.edge, ("data",), dialect)[1]
        self.adding_to_count = "" if dialect.name == "sqlite" else _adding_to_count(dialect)


forms_of = lru_cache(maxsize=64)(Forms)


def _form(table: Table, dialect: Dialect) -> TableForm:
    key = tuple(table.primary_key.columns.keys())
    form = TableForm(table.name, key, *sql.upsert_parts(table, (), dialect))
    if dialect.name == "sqlite" or table not in _CHECKS:
        return form
    compared = ",".join(f"{table.name}.{name}" for name in (*key, *_CHECKS[table][0].split()))
    before, _, after = _checked_update(table, dialect, literal_column(_EXPECTED)).partition(_EXPECTED)
    is_object = table is tables.graph_object
    prefix = f"{table.name}.expires_ms IS NULL AND " if is_object else ""
    return form._replace(compared=f"{prefix}({compared})", before_check=before, after_check=after)


def _adding_to_count(dialect: Dialect) -> str:
    return _checked_update(tables.edge_list, dialect, None)


def _checked_update(table: Table, dialect: Dialect, is_expected: Any) -> str:
    """A row that fails the check gets a NULL in a NOT NULL column, which is an error.

    A list's `last_time` of 0 keeps the stored time, and any other value must not lower that time. With no
    `is_expected`, the list's count is added to the stored count.
    """
    insert = mysql.insert(table)
    new: dict[str, Any] = {name: insert.inserted[name] for name in _CHECKS[table][1].split()}
    if table is tables.edge_list:
        old_time, new_time = table.c.last_time, new["last_time"]
        is_in_order = or_(new_time == literal_column("0"), old_time <= new_time)
        new["last_time"] = func.greatest(old_time, new_time)
        if is_expected is None:
            new["edge_count"] += table.c.edge_count
        is_expected = is_in_order if is_expected is None else is_expected & is_in_order
    # Later assignments see earlier ones, so the first one checks.
    first = next(iter(new))
    new[first] = case((is_expected, new[first]))
    text = str(insert.on_duplicate_key_update(list(new.items())).compile(dialect=dialect))
    return text.partition(f"({', '.join(['%s'] * len(table.columns))})")[2]
