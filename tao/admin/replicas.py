"""Registering replicas, and telling the cluster that one was promoted. Replication itself is MySQL's."""

from functools import partial

from sqlalchemy import Connection, delete, insert, update

from tao.admin.moves import require_known
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.moves import Tier
from tao.catalog.records import read_layout, read_view
from tao.catalog.view import Layout
from tao.model.errors import SetupError
from tao.storage.connections.database import Database
from tao.storage.connections.schema import require_schema
from tao.storage.connections.urls import host_and_port, is_sqlite, portable_url, show_url
from tao.storage.rows.identity import Identity, require_identity
from tao.storage.rows.promotion import read_server_identity, take_into_use
from tao.storage.statements.tables import database as database_table
from tao.storage.statements.tables import replica


def add_replica(catalog: Database, name: str, url: str, region: str | None) -> None:
    view = catalog.read(read_view)
    require_known(view, Tier.DATABASE, name)
    with Database(name, url) as copy:
        if is_sqlite(copy.url):
            raise SetupError("SQLite has no replicas")
        _require_copy(copy, view.layout)
        found = copy.read(read_server_identity)
        if found.recorded == found.server:
            raise SetupError(f"{show_url(url)} is the primary of {name}, not a replica")

    def register(connection: Connection) -> None:
        if (name, region) in lock_layout(connection).replica_urls:
            raise SetupError(f"{name} already has a replica in {region_name(region)}: remove that first")
        connection.execute(insert(replica).values(database_name=name, region=region or "", url=url))

    commit_change(catalog, register, lambda db, _: read_layout(db).replica_urls.get((name, region)) == url)


def remove_replica(connection: Connection, name: str, region: str | None) -> None:
    lock_layout(connection)
    connection.execute(
        delete(replica).where(replica.c.database_name == name, replica.c.region == (region or ""))
    )


def record_promotion(catalog: Database, layout: Layout, name: str, url: str | None) -> None:
    """Safe to repeat. `url` is the database's new one, if it has changed."""
    url = portable_url(url) if url else layout.database_urls[name]
    with Database(name, url) if url else catalog as promoted:
        _require_copy(promoted, layout)
        commit_change(promoted, partial(take_into_use, name=name, force=True))
        incarnation = _require_copy(promoted, layout).incarnation
        address = (promoted.url.host, promoted.url.port)

    def register(connection: Connection) -> None:
        for (of, region), replica_url in lock_layout(connection).replica_urls.items():
            if of == name and host_and_port(replica_url) == address:
                remove_replica(connection, name, region)
        connection.execute(
            update(database_table)
            .where(database_table.c.name == name)
            .values(url=url, incarnation=incarnation)
        )

    commit_change(catalog, register)


def region_name(region: str | None) -> str:
    return f"region {region}" if region else "the primary region"


def _require_copy(database: Database, layout: Layout) -> Identity:
    require_schema(database)
    found = database.read(partial(require_identity, cluster_id=layout.cluster_id, name=database.name))
    database.cluster_id = layout.cluster_id
    return found
