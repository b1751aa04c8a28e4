"""Runs the migrations on the connection that `tao` passes, or else on the database that TAO_DB names."""

from alembic import context
from sqlalchemy import Connection, inspect

from tao.settings import load_settings
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.urls import parse_url
from tao.storage.statements.tables import VERSION_TABLE, metadata, oldest_code


def create_version_table(dialect: str) -> str:
    """As alembic would, but not in the database's own character set: a binary one reads back as bytes."""
    options = " ENGINE=InnoDB CHARSET=utf8mb4" if dialect == "mysql" else ""
    return (
        f"CREATE TABLE IF NOT EXISTS {VERSION_TABLE} (version_num VARCHAR(32) NOT NULL PRIMARY KEY){options}"
    )


# Up to schema 0002, the revision was kept in the other table. Only a restore of that time leaves 0001 in it.
TAKE_OVER_REVISION = (
    f"DELETE FROM {VERSION_TABLE} WHERE EXISTS (SELECT 1 FROM {oldest_code.name} WHERE version_num = '0001')",
    f"INSERT INTO {VERSION_TABLE} SELECT version_num FROM {oldest_code.name}"
    f" WHERE NOT EXISTS (SELECT 1 FROM {VERSION_TABLE})",
)


def migrate(connection: Connection) -> None:
    connection.exec_driver_sql(create_version_table(connection.dialect.name))
    if inspect(connection).has_table(oldest_code.name):
        for statement in TAKE_OVER_REVISION:
            connection.exec_driver_sql(statement)
    connection.commit()
    context.configure(connection=connection, target_metadata=metadata, version_table=VERSION_TABLE)
    with context.begin_transaction():
        context.run_migrations()
    connection.commit()


if (given := context.config.attributes.get("connection")) is not None:
    migrate(given)
else:
    url = parse_url(load_settings(db=context.get_x_argument(as_dictionary=True).get("db")).catalog_url)
    if context.is_offline_mode():
        context.configure(url=url, version_table=VERSION_TABLE, literal_binds=True)
        if context.get_starting_revision_argument() in ("0001", "0002"):
            for statement in (create_version_table(url.get_backend_name()), *TAKE_OVER_REVISION):
                context.execute(statement)
        context.run_migrations()
    else:
        with make_engine(url, Purpose.ADMIN).connect() as own:
            migrate(own)
