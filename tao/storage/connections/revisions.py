"""Which schema a database is at, and whether this code can use it."""

from pathlib import Path

from sqlalchemy import Connection, column, inspect, select, table

from tao.model.errors import SetupError
from tao.storage.connections.database import Database, DatabaseUnavailable
from tao.storage.connections.mysql_session import UNKNOWN_DATABASE
from tao.storage.connections.urls import is_sqlite, show_url
from tao.storage.statements.tables import REVISION, VERSION_TABLE, oldest_code

_FIRST_REVISION = "0001"


def revision_of(database: Database) -> str | None:
    """None if there is no schema, or no database. Raises SetupError if this code is too old for it."""
    if is_sqlite(database.url) and not Path(database.url.database or "").exists():
        return None  # Connecting would create the file.
    try:
        revision, needed = database.read(_read_revisions)
    except DatabaseUnavailable as error:
        if error.error_number == UNKNOWN_DATABASE:
            return None
        raise
    if needed is not None and not (needed.isdigit() and len(needed) == len(REVISION) and needed <= REVISION):
        raise SetupError(
            f"{show_url(database.url)} is at schema {needed!r}, which this tao (schema {REVISION}) "
            "does not know: upgrade tao"
        )
    return revision


def require_migrated(database: Database) -> bool:
    """Refuses a schema that is too old or too new. Returns whether there is a schema at all."""
    revision = revision_of(database)
    if revision is not None and revision < REVISION:
        raise SetupError(
            f"{show_url(database.url)} is at schema {revision}, not {REVISION}: run `tao migrate`"
        )
    return revision is not None


def _read_revisions(connection: Connection) -> tuple[str | None, str | None]:
    """The database's own revision, and the oldest revision whose code can use the database."""

    def read(name: str) -> str | None:
        if not inspect(connection).has_table(name):
            return None
        return connection.execute(select(column("version_num")).select_from(table(name))).scalar()

    oldest, own = read(oldest_code.name), read(VERSION_TABLE)
    if oldest is not None and (own is None or oldest == _FIRST_REVISION):
        # Restoring a backup from before VERSION_TABLE existed leaves that table as it was, and so wrong.
        own = oldest
    return own, oldest or own
