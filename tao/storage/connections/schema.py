"""Bringing a database to the current schema, and refusing one that this code cannot use."""

from pathlib import Path

from sqlalchemy import Connection, column, inspect, select, table
from sqlalchemy.exc import DBAPIError

from tao.model.errors import SetupError
from tao.storage.connections.database import Database, DatabaseUnavailable
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.mysql_session import UNKNOWN_DATABASE
from tao.storage.connections.server_checks import require_suitable_for_tables
from tao.storage.connections.urls import is_sqlite, show_url
from tao.storage.statements.tables import OLDEST_USABLE_REVISION, REVISION, VERSION_TABLE, oldest_code


def migrations_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "migrations"
    return installed if installed.is_dir() else package.parent / "migrations"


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


def require_schema(database: Database, at_least: str = OLDEST_USABLE_REVISION) -> None:
    revision = revision_of(database)
    if revision is None:
        raise SetupError(f"{show_url(database.url)} holds no tao schema: run `tao init`")
    if revision < at_least:
        raise SetupError(
            f"{show_url(database.url)} is at schema {revision}, not {REVISION}: run `tao migrate`"
        )


def require_latest_schema(database: Database) -> None:
    """For what uses the newest tables."""
    require_schema(database, REVISION)


def upgrade(database: Database) -> str | None:
    """Creates the database if need be. Returns the revision that it was at."""
    from alembic import command  # Slow to import, and a serving node never needs it.
    from alembic.config import Config

    revision = revision_of(database)
    if revision is not None and revision >= REVISION:
        return revision
    require_suitable_for_tables(database)
    if revision is None:
        _create_database(database)

    def migrate(connection: Connection) -> None:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
        command.upgrade(config, "head")

    database.run(Purpose.ADMIN, migrate)
    return revision


def _read_revisions(connection: Connection) -> tuple[str | None, str | None]:
    """The database's own, and the oldest whose code can use it."""

    def read(name: str) -> str | None:
        if not inspect(connection).has_table(name):
            return None
        return connection.execute(select(column("version_num")).select_from(table(name))).scalar()

    oldest, own = read(oldest_code.name), read(VERSION_TABLE)
    if oldest is not None and (own is None or oldest < OLDEST_USABLE_REVISION):
        own = oldest  # A backup from before the second table leaves that one as it was.
    return own, oldest or own


def _create_database(database: Database) -> None:
    name = database.url.database or ""
    if is_sqlite(database.url):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        return
    server = make_engine(database.url._replace(database=None), Purpose.STATEMENT)
    try:
        with server.connect() as connection:
            if not inspect(connection).has_schema(name):
                quoted = connection.dialect.identifier_preparer.quote_identifier(name)
                connection.exec_driver_sql(f"CREATE DATABASE IF NOT EXISTS {quoted}")
    except DBAPIError as error:
        raise SetupError(f"cannot create {show_url(database.url)}: {error.orig}") from None
    finally:
        server.dispose()
