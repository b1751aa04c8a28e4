"""Read-only transactions on an application's database, in tao's session settings or in the user's.

tao's connections fix sql_mode, the time zone and the collation. The user's SQL must mean what it means in
their own client, so a connection notes what the server gave it before tao changes anything.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import pymysql
from sqlalchemy import URL, Connection
from sqlalchemy.exc import DBAPIError

from tao.bulk.retry_budget import RetryBudget
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.urls import is_sqlite

T = TypeVar("T")

# A connection that was refused, ended or lost, a lock that was not granted, and a table that was rebuilt.
_PASSING_ERRORS = (1040, 1053, 1205, 1213, 1317, 1412, 1927, 2003, 2006, 2013, 4031)
_INCORRECT_VALUE = 1525
_ZERO_DATE_MODES = ("NO_ZERO_DATE", "NO_ZERO_IN_DATE", "TRADITIONAL")
_DRIVERS_COLLATION = "utf8mb4_general_ci"  # What PyMySQL asks for when it logs in.


class ReadFailed(Exception):
    """Its text is the database's own reason."""


class _UsersConnection(pymysql.Connection):
    """Notes the settings from the server's defaults, its init_connect, and the URL's options."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.users_settings = self._select("@@sql_mode, @@time_zone, @@collation_connection")

    def set_character_set(self, charset: str, collation: str | None = None) -> None:
        """The driver calls this after the login. It would drop a collation that the server has chosen."""
        self.query("SET character_set_results = utf8mb4")
        found, init_connect = self._select("@@collation_connection, @@init_connect")
        if found.startswith(f"{charset}_") and (found != _DRIVERS_COLLATION or found in (init_connect or "")):
            collation = collation or found
        super().set_character_set(charset, collation)

    def _select(self, variables: str) -> Any:
        with self.cursor() as cursor:
            cursor.execute(f"SELECT {variables} LIMIT 1")
            return cursor.fetchone()


class TableSession:
    def __init__(self, url: URL) -> None:
        self.retry_for_s = 0.0
        self._is_sqlite = is_sqlite(url)
        self._engine = make_engine(url, Purpose.LONG_SNAPSHOT)
        if not self._is_sqlite:
            self._engine.dialect.connect = _UsersConnection  # type: ignore[assignment]

    def close(self) -> None:
        self._engine.dispose()

    def read(self, work: Callable[[Connection], T], *, as_user: bool = False) -> T:
        retries, allows_zero_dates = RetryBudget(self.retry_for_s), False
        while True:
            try:
                with self._engine.connect() as connection:
                    self._begin(connection, as_user, allows_zero_dates)
                    return work(connection)
            except DBAPIError as error:
                details = (error.orig.args if error.orig else ()) or ("connection lost",)
                if details[0] == _INCORRECT_VALUE and not allows_zero_dates:
                    # MySQL's default mode refuses to compare with '0000-00-00', which has only one meaning.
                    allows_zero_dates = True
                elif not (
                    (error.connection_invalidated or details[0] in _PASSING_ERRORS) and retries.pause()
                ):
                    raise ReadFailed(" ".join(str(details[-1]).split()) or "connection lost") from None

    def _begin(self, connection: Connection, as_user: bool, allows_zero_dates: bool) -> None:
        if self._is_sqlite:
            connection.exec_driver_sql("PRAGMA query_only = ON")
            return
        mode, zone, collation = connection.connection.users_settings
        if not as_user:
            mode, zone = "", "+00:00"
        elif allows_zero_dates:
            mode = ",".join(each for each in mode.split(",") if each not in _ZERO_DATE_MODES)
        # No mode is written as 0, because under one of MariaDB's modes an empty string is NULL.
        connection.exec_driver_sql(
            "SET SESSION time_zone = %s, collation_connection = %s, sql_mode = %s",
            (zone, collation, mode or 0),
        )
        connection.exec_driver_sql("START TRANSACTION READ ONLY")
