"""Runs the migrations on the connection that `tao` passes, or else on the database that TAO_DB names."""

from alembic import context
from sqlalchemy import Connection

from tao.settings import load_settings
from tao.storage.engines import Purpose, make_engine
from tao.storage.tables import VERSION_TABLE, metadata
from tao.storage.urls import parse_url


def migrate(connection: Connection) -> None:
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
