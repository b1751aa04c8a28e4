"""The few pieces of SQL that differ between back ends, or that must be quicker than Core makes them.

Core writes each statement once for each dialect. Lists of keys are then appended as text, which
costs a tenth of binding them. Only integers, and bytes in hex, are ever written into SQL here.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import (
    BigInteger,
    ClauseElement,
    ColumnElement,
    Connection,
    Dialect,
    String,
    Table,
    and_,
    or_,
    tuple_,
)
from sqlalchemy.dialects import mysql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

# SQLite refuses an expression more than 1,000 deep, and MySQL's planner gives up on too many ranges.
_TERMS_PER_STATEMENT = 250
_IDS_PER_TERM = 2000
_STATEMENT_BYTES = 1_000_000


class NowMs(FunctionElement[int]):
    """The database's clock in Unix milliseconds, whatever the session's time zone."""

    type = BigInteger()
    inherit_cache = True


@compiles(NowMs, "mysql")
def _mysql_now(*_args: Any, **_options: Any) -> str:
    return "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)"


@compiles(NowMs, "sqlite")
def _sqlite_now(*_args: Any, **_options: Any) -> str:
    return "CAST(ROUND((julianday('now') - 2440587.5) * 86400000) AS INTEGER)"


class Joined(FunctionElement[str]):
    """Integers that are never null, as one column with commas, for `split` to take apart.

    PyMySQL's work is by the column: describing those of a fill took half of the fill's time.
    """

    type = String()
    inherit_cache = True


@compiles(Joined, "mysql")
def _mysql_joined(element: Joined, compiler: Any, **options: Any) -> str:
    return f"CONCAT_WS(',', {compiler.process(element.clauses, **options)})"


@compiles(Joined, "sqlite")
def _sqlite_joined(element: Joined, compiler: Any, **options: Any) -> str:
    return " || ',' || ".join(compiler.process(each, **options) for each in element.clauses)


def split(joined: str) -> list[int]:
    return list(map(int, joined.split(",")))


def integers(values: Iterable[int]) -> str:
    return ",".join(map(int.__repr__, values))


def equal(columns: Iterable[str], values: Iterable[int]) -> str:
    return " AND ".join(f"{column}={value:d}" for column, value in zip(columns, values, strict=True))


def terms_for_ids(prefix: str, ids: Sequence[int]) -> Iterator[str]:
    """`prefix IN (ids)`, in as many terms as it takes."""
    for start in range(0, len(ids), _IDS_PER_TERM):
        yield f"{prefix} IN ({integers(ids[start : start + _IDS_PER_TERM])})"


def where_any(
    connection: Connection, statement: ClauseElement, terms: Iterable[str], suffix: str = ""
) -> list[Any]:
    """Runs a statement that has no WHERE on the rows that match any term. Returns what it selects."""
    remaining = list(terms)
    starts = range(0, len(remaining), _TERMS_PER_STATEMENT)
    conditions = (" OR ".join(remaining[start : start + _TERMS_PER_STATEMENT]) + suffix for start in starts)
    return run(connection, (where(connection, statement, condition) for condition in conditions))


def where(connection: Connection, statement: ClauseElement, condition: str) -> str:
    return f"{_compiled(statement, connection.dialect)} WHERE {condition}"


def run(connection: Connection, statements: Iterable[str]) -> list[Any]:
    """Returns all that they select."""
    rows: list[Any] = []
    for statement in statements:
        result = connection.exec_driver_sql(statement)
        if result.returns_rows:
            rows += result.all()
    return rows


def run_together(connection: Connection, groups: Sequence[Sequence[str]]) -> list[list[Any]]:
    """Each group's rows, in no order. Every statement must select two columns: `Joined`, then bytes.

    On MySQL they become one statement: one round trip, and one moment even outside a transaction.
    """
    if connection.dialect.name == "sqlite":
        return [run(connection, group) for group in groups]
    numbered = [
        f"(SELECT {number:d},{statement.removeprefix('SELECT')})"
        for number, group in enumerate(groups)
        for statement in group
    ]
    found: list[list[Any]] = [[] for _ in groups]
    for number, joined, data in connection.exec_driver_sql(" UNION ALL ".join(numbered)).all():
        found[number].append((joined, data))
    return found


def upsert(
    connection: Connection, table: Table, rows: Sequence[Sequence[Any]], keep: str | None = None
) -> None:
    """Writes whole rows, given in the table's column order. An existing row's `keep` column stays."""
    if not rows:
        return
    template = None if connection.dialect.name == "sqlite" else _row_template(table)
    statement = _upsert_sql(table, keep, connection.dialect)
    if template is None:
        connection.exec_driver_sql(statement, [tuple(row) for row in rows])
        return
    # PyMySQL would take longer to escape these values than the server takes to store them.
    if template.endswith("')"):
        values = [template % (*row[:-1], row[-1].hex()) for row in rows]
    else:
        values = [template % tuple(row) for row in rows]
    before, _, after = statement.partition(f"({', '.join(['%s'] * len(table.columns))})")
    step = max(1, _STATEMENT_BYTES // max(map(len, values)))
    for start in range(0, len(values), step):
        connection.exec_driver_sql(before + ",".join(values[start : start + step]) + after)


def beyond(
    connection: Connection,
    columns: Sequence[ColumnElement[Any]],
    key: Sequence[int],
    *,
    descending: bool,
    inclusive: bool = False,
) -> ColumnElement[bool]:
    """Rows after `key` in the order of `columns`, in the form that each back end reads as an index range."""
    strict = operator.lt if descending else operator.gt
    final = (operator.le if descending else operator.ge) if inclusive else strict
    if connection.dialect.name == "sqlite":
        return and_(final(tuple_(*columns), tuple(key)))
    steps = []
    for depth, (column, value) in enumerate(zip(columns, key, strict=True)):
        same = [earlier == part for earlier, part in zip(columns[:depth], key, strict=False)]
        steps.append(and_(*same, (final if depth == len(key) - 1 else strict)(column, value)))
    return or_(*steps)


@lru_cache(maxsize=256)
def _compiled(statement: ClauseElement, dialect: Dialect) -> str:
    return str(statement.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))


@lru_cache(maxsize=256)
def _row_template(table: Table) -> str | None:
    """For a table of integers that are never null, with bytes at most in its last column."""
    kinds = [None if column.nullable else column.type.python_type for column in table.columns]
    formats = ["%d" if kind in (int, bool) else "" for kind in kinds]
    if kinds[-1] is bytes:
        formats[-1] = "X'%s'"
    return f"({','.join(formats)})" if all(formats) else None


@lru_cache(maxsize=256)
def _upsert_sql(table: Table, keep: str | None, dialect: Dialect) -> str:
    updated = [column.name for column in table.columns if not column.primary_key and column.name != keep]
    if dialect.name == "sqlite":
        lite = sqlite.insert(table)
        values = {name: lite.excluded[name] for name in updated}
        return str(lite.on_conflict_do_update(list(table.primary_key), set_=values).compile(dialect=dialect))
    insert = mysql.insert(table)
    values = {name: insert.inserted[name] for name in updated}
    return str(insert.on_duplicate_key_update(values).compile(dialect=dialect))
