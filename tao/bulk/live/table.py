"""The SQL that reads an application's table. Each read is a short read-only transaction of its own."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    Select,
    and_,
    bindparam,
    case,
    column,
    exc,
    false,
    inspect,
    literal_column,
    or_,
    select,
    table,
    true,
    types,
)
from sqlalchemy.dialects import mysql

from tao.bulk.retry_budget import RetryBudget
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.urls import is_sqlite, show_url

T = TypeVar("T")
Key = tuple[Any, ...]

# A connection that was refused, ended or lost, and a lock that was not granted in time.
_PASSING_ERRORS = (1040, 1053, 1205, 1927, 2003, 2006, 2013, 4031)
# For these, `>` does not agree with ORDER BY, or a value does not survive the round trip.
_NOT_PAGEABLE = (types.Enum, types.Float, mysql.SET, mysql.BIT, types.Time)
_PAIRS_PER_STATEMENT = 96  # So that a pair's directions and forms are never parted.


class TableColumn(NamedTuple):
    name: str
    type: types.TypeEngine[Any]


class Schema(NamedTuple):
    columns: list[TableColumn]
    key: list[str]  # Unique, and never NULL. Empty if the table has none that can be paged by.
    indexed: set[str]  # The columns that lead an index.
    utc_offset_s: int  # Of the server's own time zone.


class SourceTable:
    def __init__(self, url: str, name: str, where: str | None, retry_for_s: float) -> None:
        self.name = name
        self.where = where
        self._database = Database("with the table", url)
        self.shown_url = show_url(self._database.url)
        self.is_sqlite = is_sqlite(self._database.url)
        if self.is_sqlite and not os.path.isfile(self._database.url.database or ""):
            raise SetupError(f"there is no database {self.shown_url}")  # Connecting would create it.
        self._table = table(name)
        # The line break ends any comment in it.
        self._wanted: ColumnElement[Any] = literal_column(f"({where}\n)") if where else true()
        self._retry_for_s = 0.0  # A wrong address should fail at once.
        self.schema = self._run(self._inspect)
        self._run(self._try_condition, "--where was refused: ")
        self._retry_for_s = retry_for_s

    @property
    def identity(self) -> tuple[object, ...]:
        """The same from any folder, and without a password."""
        url = self._database.url
        place = os.path.realpath(url.database or "") if self.is_sqlite else url.database
        return url.host, url.port, url.query.get("unix_socket"), place, self.name, self.where

    def close(self) -> None:
        self._database.close()

    def estimated_rows(self) -> int | None:
        if self.is_sqlite or self.where:
            return None
        query = (
            "SELECT table_rows FROM information_schema.tables WHERE table_schema=DATABASE() AND table_name=%s"
        )
        return self._run(lambda db: db.exec_driver_sql(query, (self.name,)).scalar()) or None

    def last_key(self, key: Sequence[str]) -> Key | None:
        query = self._select(key).where(*_not_null(key)).order_by(*(column(name).desc() for name in key))
        row = self._run(lambda db: db.execute(query.limit(1)).first())
        return None if row is None else tuple(row)

    def rows_between(
        self, names: Sequence[str], key: Sequence[str], after: Key | None, last: Key, limit: int | None
    ) -> Sequence[Row[Any]]:
        """Each row has the named columns, then whether it meets the condition, then its key.

        The condition is not in the WHERE, so that a read stays short however few rows meet it.
        """
        query = self._select(names, case((self._wanted, 1), else_=0), *map(column, key))
        query = query.where(*_not_null(key), _compared(key, last, is_after=False))
        if after is not None:
            query = query.where(_compared(key, after, is_after=True))
        return self._run(lambda db: db.execute(query.order_by(*map(column, key)).limit(limit)).all())

    def rows_of(
        self, names: Sequence[str], key: Sequence[str], pairs: Sequence[tuple[Any, Any]]
    ) -> list[Row[Any]]:
        """Those that meet the condition, as above. The first two names are the pairs' columns."""
        rows: list[Row[Any]] = []
        for start in range(0, len(pairs), _PAIRS_PER_STATEMENT):
            some = pairs[start : start + _PAIRS_PER_STATEMENT]
            matches = or_(*(and_(column(names[0]) == one, column(names[1]) == other) for one, other in some))
            query = self._select(names, literal_column("1"), *map(column, key)).where(matches, self._wanted)
            rows += self._all(query.order_by(*map(column, key)))
        return rows

    def _all(self, query: Select[Any]) -> Sequence[Row[Any]]:
        return self._run(lambda db: db.execute(query).all())

    def _select(self, names: Sequence[str], *more: ColumnElement[Any]) -> Select[Any]:
        chosen = [*map(column, names), *more]
        return select(*(each.label(f"tao_{at}") for at, each in enumerate(chosen))).select_from(self._table)

    def _run(self, work: Callable[[Connection], T], context: str = "") -> T:
        def read_only(connection: Connection) -> T:
            if self.is_sqlite:
                connection.exec_driver_sql("PRAGMA query_only = ON")
            else:
                connection.exec_driver_sql("SET SESSION sql_mode = ''")  # A condition may name zero dates.
                connection.exec_driver_sql("START TRANSACTION READ ONLY")
            return work(connection)

        retries = RetryBudget(self._retry_for_s)
        while True:
            try:
                return self._database.run(Purpose.LONG_SNAPSHOT, read_only)
            except TaoError as error:
                if getattr(error, "error_number", None) not in _PASSING_ERRORS or not retries.pause():
                    reason = error.message.partition(": ")[2] or error.message
                    raise SetupError(
                        f"cannot read {self.name} in {self.shown_url}: {context}{reason}"
                    ) from None

    def _try_condition(self, connection: Connection) -> None:
        connection.execute(select(literal_column("1")).select_from(self._table).where(self._wanted).limit(0))

    def _inspect(self, connection: Connection) -> Schema:
        inspector = inspect(connection)
        try:
            columns = inspector.get_columns(self.name)
        except exc.NoSuchTableError:
            raise SetupError(f"there is no table {self.name!r} in {self.shown_url}") from None
        primary = inspector.get_pk_constraint(self.name)["constrained_columns"]
        indexes = [each for each in inspector.get_indexes(self.name) if None not in each["column_names"]]
        pageable = {each["name"] for each in columns if not isinstance(each["type"], _NOT_PAGEABLE)}
        never_null = {
            each["name"]
            for each in columns
            # SQLite lets a primary key be NULL, unless it is one integer.
            if not each["nullable"] or (primary == [each["name"]] and isinstance(each["type"], types.Integer))
        }
        unique = [
            each
            for each in indexes
            if each["unique"] and "sqlite_where" not in each.get("dialect_options", ())
        ]
        keys = [primary, *([str(name) for name in each["column_names"]] for each in unique)]
        key = next((each for each in keys if each and pageable & never_null >= set(each)), [])
        indexed = {*primary[:1], *(str(each["column_names"][0]) for each in indexes)}
        offset = "SELECT TIMESTAMPDIFF(SECOND, NOW(), CONVERT_TZ(NOW(), '+00:00', @@GLOBAL.time_zone))"
        offset_s = 0 if self.is_sqlite else connection.exec_driver_sql(offset).scalar() or 0
        return Schema([TableColumn(each["name"], each["type"]) for each in columns], key, indexed, offset_s)


def _not_null(key: Sequence[str]) -> list[ColumnElement[bool]]:
    return [column(name).is_not(None) for name in key]


def _compared(key: Sequence[str], values: Key, *, is_after: bool) -> ColumnElement[bool]:
    """After this key, or else up to it. Spelled out, since MariaDB uses no index to compare row values."""
    condition: ColumnElement[bool] = false() if is_after else true()
    for name, value in reversed(list(zip(key, values, strict=True))):
        bound = bindparam(None, value, types.NullType())  # As the driver gave it, with no conversion.
        beyond = column(name) > bound if is_after else column(name) < bound
        condition = or_(beyond, and_(column(name) == bound, condition))
    return condition
