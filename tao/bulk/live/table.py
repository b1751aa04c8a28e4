"""The SQL that reads an application's table. Each read is a short read-only transaction of its own."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    Select,
    and_,
    bindparam,
    column,
    exc,
    false,
    func,
    inspect,
    literal_column,
    or_,
    select,
    table,
    true,
    types,
)
from sqlalchemy.dialects import mysql

from tao.bulk.live.session import ReadFailed, TableSession
from tao.messages.ids import is_only_unsigned
from tao.model.errors import SetupError
from tao.storage.connections.urls import is_sqlite, parse_url, show_url

T = TypeVar("T")
Key = tuple[Any, ...]

# For these, `>` does not agree with ORDER BY, or a value does not survive the round trip.
_NOT_PAGEABLE = (types.Enum, types.Float, mysql.SET, mysql.BIT, types.Time)
_PAIRS_PER_STATEMENT = 96  # So that a pair's directions and forms are never parted.


_ZONE = """SELECT IF(@@time_zone = 'SYSTEM', @@system_time_zone, @@time_zone) IN ('UTC', '+00:00'),
TIMESTAMPDIFF(SECOND, UTC_TIMESTAMP(), NOW())"""


class TableColumn(NamedTuple):
    name: str
    type: types.TypeEngine[Any]

    @property
    def is_single_precision(self) -> bool:
        return isinstance(self.type, mysql.FLOAT)

    @property
    def is_timestamp(self) -> bool:
        """MySQL stores such a value in UTC, and shows it in the session's zone."""
        return isinstance(self.type, mysql.TIMESTAMP)


class Schema(NamedTuple):
    columns: list[TableColumn]
    key: list[str]  # Unique, and never NULL. Empty if the table has none that can be paged by.
    indexed: set[str]  # The columns that lead an index.
    utc_offset_s: int  # Of the zone that the server gives the user's sessions.


class SourceTable:
    def __init__(self, url: str, name: str, where: str | None, retry_for_s: float) -> None:
        self.name = name
        self.where = where
        self._url = parse_url(url)
        self.shown_url = show_url(self._url)
        self.is_sqlite = is_sqlite(self._url)
        if self.is_sqlite and not os.path.isfile(self._url.database or ""):
            raise SetupError(f"there is no database {self.shown_url}")  # Connecting would create it.
        self._session = TableSession(self._url)
        self._table = table(name)
        # This goes in a WHERE, because only there does MySQL take a zero date for NULL.
        # The line break ends any comment in it.
        self._wanted: ColumnElement[Any] = literal_column(f"({where}\n)") if where else true()
        try:
            zone = (True, 0) if self.is_sqlite else self._run(_zone, as_user=True)
            self.schema = self._run(lambda db: self._inspect(db, *zone))
            if where:
                self._run(self._try_condition, "--where was refused: ", as_user=True)
        except BaseException:
            self.close()
            raise
        self._columns = {each.name: each for each in self.schema.columns}
        self._session.retry_for_s = retry_for_s  # Not before, since a wrong address should fail at once.

    @property
    def identity(self) -> tuple[object, ...]:
        """The same from any folder, and without a password."""
        url = self._url
        place = os.path.realpath(url.database or "") if self.is_sqlite else url.database
        return url.host, url.port, url.query.get("unix_socket"), place, self.name, self.where

    def close(self) -> None:
        self._session.close()

    def estimated_rows(self) -> int | None:
        if self.is_sqlite or self.where:
            return None
        query = (
            "SELECT table_rows FROM information_schema.tables WHERE table_schema=DATABASE() AND table_name=%s"
        )
        return self._run(lambda db: db.exec_driver_sql(query, (self.name,)).scalar()) or None

    def last_key(self, key: Sequence[str]) -> Key | None:
        query = self._select([], key).order_by(*(column(name).desc() for name in key))
        return next(map(tuple, self._all(query.limit(1))), None)

    def key_after(self, key: Sequence[str], after: Key | None, last: Key, rows: int) -> Key | None:
        """The key so many rows on, or None if that is past `last`.

        The condition plays no part, so that a read of the range stays short however few rows meet it.
        """
        query = self._select([], key).where(*self._between(key, after, last)).order_by(*map(column, key))
        return next(map(tuple, self._all(query.offset(rows - 1).limit(1))), None)

    def rows_between(
        self, names: Sequence[str], key: Sequence[str], after: Key | None, last: Key
    ) -> Sequence[Row[Any]]:
        """Those that meet the condition. Each row has the named columns, and then its key."""
        query = self._select(names, key).where(*self._between(key, after, last), self._wanted)
        return self._all(query.order_by(*map(column, key)))

    def rows_of(
        self, names: Sequence[str], key: Sequence[str], pairs: Sequence[tuple[Any, Any]]
    ) -> list[Row[Any]]:
        """Those that meet the condition, as above. The first two names are the pairs' columns."""
        rows: list[Row[Any]] = []
        for start in range(0, len(pairs), _PAIRS_PER_STATEMENT):
            some = pairs[start : start + _PAIRS_PER_STATEMENT]
            matches = or_(
                *(and_(self._equal(names[0], one), self._equal(names[1], other)) for one, other in some)
            )
            rows += self._all(
                self._select(names, key).where(matches, self._wanted).order_by(*map(column, key))
            )
        return rows

    def _equal(self, name: str, id_: object) -> ColumnElement[bool]:
        # SQLite's integers are signed. No row has a larger one, and its driver refuses to send one.
        return false() if self.is_sqlite and is_only_unsigned(id_) else column(name) == id_

    def _all(self, query: Select[Any]) -> Sequence[Row[Any]]:
        return self._run(lambda db: db.execute(query).all(), as_user=self.where is not None)

    def _select(self, names: Sequence[str], key: Sequence[str]) -> Select[Any]:
        chosen = [_value(self._columns[name]) for name in names]
        chosen += [_exact(self._columns[name]) for name in key]
        return select(*(each.label(f"tao_{at}") for at, each in enumerate(chosen))).select_from(self._table)

    def _between(self, key: Sequence[str], after: Key | None, last: Key) -> list[ColumnElement[bool]]:
        ends = [(last, False)] if after is None else [(last, False), (after, True)]
        return [_compared(key, values, is_after, not self.schema.key) for values, is_after in ends]

    def _run(self, work: Callable[[Connection], T], context: str = "", *, as_user: bool = False) -> T:
        try:
            return self._session.read(work, as_user=as_user)
        except ReadFailed as reason:
            raise SetupError(f"cannot read {self.name} in {self.shown_url}: {context}{reason}") from None

    def _try_condition(self, connection: Connection) -> None:
        # Also without parentheses, because `a) OR (b` would close them and reach outside each range.
        for condition in (self._wanted, literal_column(f"{self.where}\n")):
            query: Select[Any] = select(literal_column("1")).select_from(self._table).where(condition)
            connection.execute(query.limit(0))

    def _inspect(self, connection: Connection, is_in_utc: bool, utc_offset_s: int) -> Schema:
        inspector = inspect(connection)
        # SQLAlchemy warns of each type and index that it does not know. Neither matters for reading.
        with warnings.catch_warnings(action="ignore", category=exc.SAWarning):
            try:
                columns = inspector.get_columns(self.name)
            except exc.NoSuchTableError:
                raise SetupError(f"there is no table {self.name!r} in {self.shown_url}") from None
            primary = inspector.get_pk_constraint(self.name)["constrained_columns"]
            indexes = [each for each in inspector.get_indexes(self.name) if None not in each["column_names"]]
        # A condition runs in the user's zone, where an hour may come twice, so a TIMESTAMP marks no place.
        unfit = _NOT_PAGEABLE if is_in_utc or not self.where else (*_NOT_PAGEABLE, mysql.TIMESTAMP)
        pageable = {each["name"] for each in columns if not isinstance(each["type"], unfit)}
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
        found = [TableColumn(each["name"], each["type"]) for each in columns]
        return Schema(found, key, indexed, utc_offset_s)


def _zone(connection: Connection) -> tuple[bool, int]:
    """Whether the session is in UTC all year, and how many seconds it is from UTC now."""
    is_utc, offset_s = connection.exec_driver_sql(_ZONE).one()
    return bool(is_utc), offset_s


def _exact(source: TableColumn) -> ColumnElement[Any]:
    """MySQL prints a FLOAT with six digits, and a DOUBLE with all of them."""
    stored: ColumnElement[Any] = column(source.name)
    return stored + literal_column("0e0") if source.is_single_precision else stored


def _value(source: TableColumn) -> ColumnElement[Any]:
    """A column's value, the same in any time zone and sql_mode."""
    if source.is_timestamp:
        microseconds = func.nullif(func.unix_timestamp(column(source.name)), 0) * 1_000_000
        epoch: ColumnElement[Any] = literal_column("CAST('1970-01-01' AS DATETIME(6))")
        return func.timestampadd(literal_column("MICROSECOND"), microseconds, epoch)
    return func.rtrim(column(source.name)) if isinstance(source.type, mysql.CHAR) else _exact(source)


def _compared(key: Sequence[str], values: Key, is_after: bool, may_be_null: bool) -> ColumnElement[bool]:
    """After this key, or else up to it. Spelled out, since MariaDB uses no index to compare row values.

    NULL comes first, as in ORDER BY.
    """
    condition: ColumnElement[bool] = false() if is_after else true()
    for name, value in reversed(list(zip(key, values, strict=True))):
        part: ColumnElement[Any] = column(name)
        if value is None:
            condition = or_(part.is_not(None) if is_after else false(), and_(part.is_(None), condition))
            continue
        bound = bindparam(None, value, types.NullType())  # As the driver gave it, with no conversion.
        beyond = part > bound if is_after else or_(part < bound, part.is_(None) if may_be_null else false())
        condition = or_(beyond, and_(part == bound, condition))
    return condition
