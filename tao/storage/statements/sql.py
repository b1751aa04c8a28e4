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

from tao.storage.statements.steps import Steps, perform, select_groups

# SQLite refuses an expression more than 1,000 deep, and MySQL's planner gives up on too many ranges.
_TERMS_PER_STATEMENT = 250
_IDS_PER_TERM = 2000
_STATEMENT_BYTES = 1_000_000


# MariaDB gives it as a word.
IS_READ_ONLY = "(CONCAT(@@read_only) NOT IN ('0','OFF'))"


class NowUs(FunctionElement[int]):
    """The database's clock in Unix microseconds, whatever the session's time zone."""

    type = BigInteger()
    inherit_cache = True


class NowMs(FunctionElement[int]):
    type = BigInteger()
    inherit_cache = True


@compiles(NowUs, "mysql")
def _mysql_now_us(*_args: Any, **_options: Any) -> str:
    return "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))"


@compiles(NowMs, "mysql")
def _mysql_now_ms(*_args: Any, **_options: Any) -> str:
    return f"({_mysql_now_us()} DIV 1000)"


@compiles(NowMs, "sqlite")
def _sqlite_now_ms(*_args: Any, **_options: Any) -> str:
    return "CAST(ROUND((julianday('now') - 2440587.5) * 86400000) AS INTEGER)"


@compiles(NowUs, "sqlite")
def _sqlite_now_us(*_args: Any, **_options: Any) -> str:
    return f"({_sqlite_now_ms()} * 1000)"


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
    return run(connection, for_any(connection.dialect, statement, terms, suffix))


def for_any(dialect: Dialect, statement: ClauseElement, terms: Iterable[str], suffix: str = "") -> list[str]:
    """The SQL that `where_any` runs."""
    remaining = list(terms)
    starts = range(0, len(remaining), _TERMS_PER_STATEMENT)
    conditions = (" OR ".join(remaining[start : start + _TERMS_PER_STATEMENT]) + suffix for start in starts)
    return [where(dialect, statement, condition) for condition in conditions]


def where(dialect: Dialect, statement: ClauseElement, condition: str) -> str:
    return f"{compiled(statement, dialect)} WHERE {condition}"


def run(connection: Connection, statements: Sequence[str]) -> list[Any]:
    """Returns all that they select."""
    return perform(connection, select_groups(statements))[0]


def select_together(dialect: Dialect, groups: Sequence[Sequence[str]]) -> Steps[list[list[Any]]]:
    """Each group's rows, in no order. Every statement must select two columns: `Joined`, then bytes.

    On MySQL they become one statement, which sees one moment even outside a transaction.
    """
    if dialect.name == "sqlite":
        return (yield from select_groups(*groups))
    numbered = [
        f"(SELECT {number:d},{statement[len('SELECT') :]})"
        for number, group in enumerate(groups)
        for statement in group
    ]
    [rows] = yield [" UNION ALL ".join(numbered)]
    found: list[list[Any]] = [[] for _ in groups]
    for number, joined, data in rows:
        found[number].append((joined, data))
    return found


def upsert(connection: Connection, table: Table, rows: Sequence[Sequence[Any]]) -> None:
    """Writes whole rows, given in the table's column order."""
    if _row_template(table) is not None:
        run(connection, upserts(connection.dialect, table, rows))
    elif rows:
        connection.exec_driver_sql(_upsert_sql(table, (), connection.dialect), [tuple(row) for row in rows])


def upserts(
    dialect: Dialect, table: Table, rows: Sequence[Sequence[Any]], keep: tuple[str, ...] = ()
) -> list[str]:
    """The SQL of `upsert`, for a table without text. An existing row's `keep` columns stay."""
    return _with_rows(table, rows, *upsert_parts(table, keep, dialect)) if rows else []


def _with_rows(table: Table, rows: Sequence[Sequence[Any]], before: str, after: str) -> list[str]:
    template = _row_template(table)
    assert template is not None
    if ",%s" in template:
        rows = [[_or_null(value) for value in row] for row in rows]
    # A driver would take longer to escape these values than the server takes to store them.
    if template.endswith("')"):
        values = [template % (*row[:-1], row[-1].hex()) for row in rows]
    else:
        values = [template % tuple(row) for row in rows]
    statements, start, size = [], 0, 0
    for index, value in enumerate(values):
        if size and size + len(value) > _STATEMENT_BYTES:
            statements.append(before + ",".join(values[start:index]) + after)
            start, size = index, 0
        size += len(value)
    return [*statements, before + ",".join(values[start:]) + after]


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


def beyond_term(dialect: Dialect, columns: Sequence[str], key: Sequence[int], *, descending: bool) -> str:
    """`beyond`, as text."""
    sign = "<" if descending else ">"
    if dialect.name == "sqlite":
        return f"({','.join(columns)}) {sign} ({integers(key)})"
    terms = (
        " AND ".join(filter(None, [equal(columns[:depth], key[:depth]), f"{column}{sign}{value:d}"]))
        for depth, (column, value) in enumerate(zip(columns, key, strict=True))
    )
    return f"({' OR '.join(terms)})"


def _or_null(value: int | bytes | None) -> object:
    if not isinstance(value, int | bytes | None):
        raise TypeError(f"a {type(value).__name__} cannot be written into SQL")
    return "NULL" if value is None else value


@lru_cache(maxsize=256)
def compiled(statement: ClauseElement, dialect: Dialect) -> str:
    return str(statement.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))


@lru_cache(maxsize=256)
def _row_template(table: Table) -> str | None:
    """For a table of integers, with bytes at most in its last column."""
    formats = [
        "" if column.type.python_type not in (int, bool) else "%s" if column.nullable else "%d"
        for column in table.columns
    ]
    if list(table.columns)[-1].type.python_type is bytes:
        formats[-1] = "X'%s'"
    return f"({','.join(formats)})" if all(formats) else None


@lru_cache(maxsize=256)
def upsert_parts(table: Table, keep: tuple[str, ...], dialect: Dialect) -> tuple[str, str]:
    """What comes before the rows, and after."""
    marks = ["?" if dialect.name == "sqlite" else "%s"] * len(table.columns)
    before, _, after = _upsert_sql(table, keep, dialect).partition(f"({', '.join(marks)})")
    return before, after


@lru_cache(maxsize=256)
def _upsert_sql(table: Table, keep: tuple[str, ...], dialect: Dialect) -> str:
    updated = [column.name for column in table.columns if not column.primary_key and column.name not in keep]
    if dialect.name == "sqlite":
        lite = sqlite.insert(table)
        values = {name: lite.excluded[name] for name in updated}
        return str(lite.on_conflict_do_update(list(table.primary_key), set_=values).compile(dialect=dialect))
    insert = mysql.insert(table)
    values = {name: insert.inserted[name] for name in updated}
    return str(insert.on_duplicate_key_update(values).compile(dialect=dialect))
