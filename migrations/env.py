"""Runs the migrations on the connection that `tao` passes, or else on the database that TAO_DB names."""

from alembic import context
from sqlalchemy import Connection

from tao.settings import load_settings
from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.urls import parse_url
from tao.storage.statements.tables import VERSION_TABLE, metadata

# As alembic would make it, but not in the database's own character set: a binary one reads back as bytes.
_CREATE_VERSION_TABLE = (
    f"CREATE TABLE IF NOT EXISTS {VERSION_TABLE} (version_num VARCHAR(32) NOT NULL PRIMARY KEY)"
    " ENGINE=InnoDB CHARSET=utf8mb4"
)


def migrate(connection: Connection) -> None:
    if connection.dialect.name == "mysql":
        connection.exec_driver_sql(_CREATE_VERSION_TABLE)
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
        context.run_migrations()
    else:
        with make_engine(url, Purpose.ADMIN).connect() as own:
            migrate(own)
