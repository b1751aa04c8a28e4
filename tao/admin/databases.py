"""Adding and removing databases."""

from sqlalchemy import Connection, delete, insert, select

from tao.admin.declarations.feed import copy_streams, delete_feed
from tao.admin.moves import require_no_moves
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.moves import Tier
from tao.catalog.records import read_layout, read_view
from tao.catalog.setup import check_name
from tao.catalog.upgrade import excludes_old_nodes, refuse_old_code
from tao.catalog.view import Layout
from tao.model.errors import SetupError, TaoError
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT
from tao.storage.connections import schema
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.connections.revisions import revision_of
from tao.storage.connections.server_checks import require_suitable
from tao.storage.connections.urls import portable_url, show_url
from tao.storage.feed.upkeep import StreamRow, read_streams
from tao.storage.moves.move_fences import SERVING
from tao.storage.rows import expired
from tao.storage.rows.fences import Fence, FenceState, save_fences
from tao.storage.rows.identity import claim_database, read_identity, require_identity
from tao.storage.statements import tables


def add_database(catalog: Database, name: str, url: str, limits: Limits | None = None) -> None:
    check_name("database", name)
    url = portable_url(url)
    with Database(name, url) as database:
        layout = catalog.read(read_layout)
        _require_new_name(layout, name)
        require_suitable(database, limits or Limits())
        if revision_of(database) is not None:  # Before the schema of somebody else's is touched.
            database.read(lambda connection: _require_unused(connection, layout, url))
        schema.upgrade(database)
        layout = catalog.read(read_layout)
        commit_change(database, lambda db: _claim(db, layout, name, url), purpose=Purpose.ADMIN)

    def register(connection: Connection) -> None:
        current = lock_layout(connection)
        _require_new_name(current, name)
        if excludes_old_nodes(current) and not excludes_old_nodes(layout):
            raise SetupError("the cluster's upgrade ended meanwhile: run the command again")
        connection.execute(insert(tables.database).values(name=name, url=url))

    commit_change(catalog, register, lambda db, _: read_layout(db).database_urls.get(name) == url)


def keep_feed_of(catalog: Database, layout: Layout, name: str) -> bool:
    """Copies an emptied database's part of the change feed to the catalog's. False if it is away."""
    if not layout.feed.spaces:
        return True

    def read_own_streams(connection: Connection) -> list[StreamRow]:
        require_identity(connection, layout.cluster_id, name)
        return read_streams(connection)

    with Database(name, str(layout.database_urls[name])) as database:
        try:
            streams = database.read(read_own_streams)
        except (TaoError, SetupError):
            return False
        copy_streams(database, catalog, streams)
    return True


def remove_empty_database(catalog: Database, name: str) -> None:
    def remove(connection: Connection) -> None:
        layout = lock_layout(connection)
        require_no_moves(read_view(connection), Tier.DATABASE, name)
        if layout.slots.slots_of(database=name):
            raise SetupError(f"database {name} has been given slots meanwhile: run the command again")
        connection.execute(delete(tables.database).where(tables.database.c.name == name))
        connection.execute(delete(tables.replica).where(tables.replica.c.database_name == name))

    commit_change(catalog, remove)


def release_database(layout: Layout, name: str) -> None:
    """Frees a database that has been removed, for any cluster to add. Its tables stay."""

    def empty_write_log(connection: Connection) -> None:
        """No leader will trim it again, and the moves have copied the rows that are still needed."""
        require_identity(connection, layout.cluster_id, name)
        for term, highest in expired.read_highest_numbers(connection).items():
            while chunks := expired.find_log_rows(connection, term, None, highest):
                for chunk in chunks:
                    expired.delete_log_rows(connection, chunk)

    def release(connection: Connection) -> None:
        if read_identity(connection) is not None:
            require_identity(connection, layout.cluster_id, name)
            connection.execute(delete(tables.identity))
            connection.execute(delete(tables.fence))

    with Database(name, str(layout.database_urls[name])) as database:
        if database.read(read_identity) is not None:
            database.run(Purpose.TRIM, empty_write_log)
            delete_feed(database)
        commit_change(database, release)


def _require_new_name(layout: Layout, name: str) -> None:
    if name in layout.database_urls:
        raise SetupError(f"there is already a database {name}")


def _require_unused(connection: Connection, layout: Layout, url: str) -> None:
    """Refuses a database that is in use.

    It goes by the stored identity, since URLs can be spelled many ways.
    """
    identity = read_identity(connection)
    if identity is None:
        return
    if identity.cluster_id != layout.cluster_id:
        raise SetupError(f"{show_url(url)} is database {identity.name} of another cluster")
    serving = select(tables.fence.c.slot).where(tables.fence.c.state.in_(list(map(int, SERVING)))).limit(1)
    # Otherwise it is left from an add or a remove that was cut short.
    if identity.name in layout.database_urls or connection.execute(serving).first():
        raise SetupError(
            f"{show_url(url)} is already database {identity.name} of this cluster, or a copy of it"
        )


def _claim(connection: Connection, layout: Layout, name: str, url: str) -> None:
    _require_unused(connection, layout, url)
    connection.execute(delete(tables.identity).where(tables.identity.c.cluster_id == layout.cluster_id))
    claim_database(connection, layout.cluster_id, name)
    if excludes_old_nodes(layout):
        refuse_old_code(connection)
    save_fences(
        connection, (Fence(slot, 0, 0, int(FenceState.CLOSED), 0, 0, 0) for slot in range(SLOT_COUNT))
    )
