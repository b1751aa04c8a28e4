"""MySQL statements that change rows without reading them, and fail unless each row was as expected.

A statement that matches no row is no error, and the COMMIT behind it would still run. So a row that
differs gets a NULL in a column that takes none, and each statement checks how many rows the last affected.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import Dialect, Table, case, func, literal_column, or_
from sqlalchemy.dialects import mysql

from tao.storage.statements import sql, tables
from tao.storage.statements.lookups import key_term

Values = tuple[Any, ...]
# A row's compared columns as expected, and the whole new row. None: there is no row.
RowChange = tuple[Values | None, Values | None]

# The batch's time may lead the database's clock, or trail it, by this much.
_MAX_CLOCK_LEAD_MS = 1
_MAX_CLOCK_LAG_MS = 250
_EXPECTED = "__expected__"
_NOW_MS = sql.NowMs()


class _Check(NamedTuple):
    compared: str  # It starts with the primary key.
    updated: tuple[str, ...]


def _check(table: Table, compared: str, updated: str) -> _Check:
    columns = [*table.primary_key.columns.keys(), *compared.split()]
    return _Check(f"({','.join(f'{table.name}.{name}' for name in columns)})", tuple(updated.split()))


_EDGE_VALUES = "time_ms seq id version edge_rank hidden data"
_CHECKS = {
    tables.fence: _check(
        tables.fence,
        "generation epoch state last_sequence last_edge_number",
        "last_sequence last_edge_number",
    ),
    tables.edge_list: _check(tables.edge_list, "edge_count version", "edge_count version last_time"),
    tables.edge: _check(tables.edge, _EDGE_VALUES, _EDGE_VALUES),
    # Only one that does not expire can be expected.
    tables.graph_object: _check(
        tables.graph_object,
        "object_type created_ms version data",
        "version object_type created_ms expires_ms data",
    ),
}


class CheckedWrites:
    """For a few small rows. A `last_time` of 0 keeps the stored one, and any other must not lower it."""

    def __init__(self, dialect: Dialect, now_ms: int) -> None:
        """The statements also fail on a read-only server, or if `now_ms` is not the database's time."""
        self._dialect = dialect
        self._statements: list[str] = []
        now, earliest, latest = (
            sql.compiled(_NOW_MS, dialect),
            now_ms - _MAX_CLOCK_LEAD_MS,
            now_ms + _MAX_CLOCK_LAG_MS,
        )
        self._must_fail = f"{now} NOT BETWEEN {earliest:d} AND {latest:d} OR {sql.IS_READ_ONLY}"

    def change(self, table: Table, changes: Sequence[RowChange]) -> None:
        removed: list[Values] = []
        replaced: list[Values] = []
        written = []
        for old, new in changes:
            if new is not None:
                written.append(_literal(new))
            if old is not None:
                (removed if new is None else replaced).append(old)
        if removed:
            self._delete(table, removed)
        if written:
            self._insert(table, written, replaced)

    def statements(self) -> list[str]:
        """The SQL. If the last statement's row count is still unchecked, an arithmetic overflow checks it."""
        return (
            [*self._statements, f"SET @tao=~0+({self._must_fail})"] if self._must_fail else self._statements
        )

    def _delete(self, table: Table, rows: list[Values]) -> None:
        columns = table.primary_key.columns.keys()
        keys = key_term(self._dialect, columns, [row[: len(columns)] for row in rows])
        # Inside the IF, the other columns cannot draw the planner to another index.
        check = f"IF({self._must_fail or 0},0,{is_as_expected(table, rows)})"
        self._statements.append(f"DELETE FROM {table.name} WHERE {keys} AND {check}")
        self._must_fail = f"ROW_COUNT()<>{len(rows):d}"

    def _insert(self, table: Table, rows: list[str], replaced: list[Values]) -> None:
        insert, before, after = _upsert_parts(table, self._dialect)
        if self._must_fail:
            rows[0] = f"(IF({self._must_fail},NULL,0)+{rows[0][1:]}"
        update = before + is_as_expected(table, replaced) + after if replaced else ""
        self._statements.append(insert + ",".join(rows) + update)
        self._must_fail = (
            f"ROW_COUNT()<>{len(rows) + len(replaced):d}" if replaced else ""
        )  # An update is two.


def is_as_expected(table: Table, rows: Sequence[Values]) -> str:
    term = f"{_CHECKS[table].compared} IN ({','.join(map(_literal, rows))})"
    return f"{term} AND {table.name}.expires_ms IS NULL" if table is tables.graph_object else term


def _literal(row: Values) -> str:
    if isinstance(row[-1], bytes):
        return f"({_numbers(row[:-1])},X'{row[-1].hex()}')"
    return f"({_numbers(row)})"


def _numbers(row: Values) -> str:
    if None in row:
        return ",".join(["NULL" if value is None else f"{value:d}" for value in row])
    return ("%d," * len(row) % row)[:-1]


@lru_cache(maxsize=256)
def _upsert_parts(table: Table, dialect: Dialect) -> tuple[str, str, str]:
    """What comes before the new rows, between them and the expected ones, and after those."""
    insert = mysql.insert(table)
    new: dict[str, Any] = {name: insert.inserted[name] for name in _CHECKS[table].updated}
    is_expected: Any = literal_column(_EXPECTED)
    if table is tables.edge_list:
        old_time, new_time = table.c.last_time, new["last_time"]
        is_expected &= or_(new_time == literal_column("0"), old_time <= new_time)
        new["last_time"] = func.greatest(old_time, new_time)
    # Later assignments see earlier ones, so the first one checks.
    first = next(iter(new))
    new[first] = case((is_expected, new[first]))
    text = str(insert.on_duplicate_key_update(list(new.items())).compile(dialect=dialect))
    start, _, rest = text.partition(f"({', '.join(['%s'] * len(table.columns))})")
    before, _, after = rest.partition(_EXPECTED)
    return start, before, after
