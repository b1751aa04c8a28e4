"""Bringing a database to the current schema, and refusing one that this code cannot use."""

from pathlib import Path

from sqlalchemy import Connection, inspect
from sqlalchemy.exc import DBAPIError

from tao.model.errors import SetupError
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.revisions import require_migrated, revision_of
from tao.storage.connections.server_checks import require_suitable_for_tables
from tao.storage.connections.urls import is_sqlite, show_url
from tao.storage.statements.tables import REVISION


def migrations_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "migrations"
    return installed if installed.is_dir() else package.parent / "migrations"


def require_schema(database: Database) -> None:
    if not require_migrated(database):
        raise SetupError(f"{show_url(database.url)} holds no tao schema: run `tao init`")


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
