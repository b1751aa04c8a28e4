"""Creating a cluster, and bringing its databases to the current schema."""

import re
import secrets
from collections.abc import Iterator

from sqlalchemy import Connection, insert, select, update

from tao.catalog.records import read_layout
from tao.catalog.view import Layout
from tao.model.errors import SetupError
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT
from tao.storage.connections import schema
from tao.storage.connections.database import Database, Rejected
from tao.storage.connections.engines import Purpose
from tao.storage.connections.server_checks import require_suitable
from tao.storage.connections.urls import show_url
from tao.storage.rows.fences import Fence, FenceState, save_fences
from tao.storage.rows.identity import claim_database, read_identity
from tao.storage.statements import tables

FIRST_DATABASE = "db0"
FIRST_SHARD = "s0"


def open_catalog(url: str) -> Database:
    catalog = Database(FIRST_DATABASE, url)
    try:
        schema.require_current_schema(catalog)
    except BaseException:
        catalog.close()
        raise
    return catalog


def init_cluster(url: str, shards: int = 1, limits: Limits | None = None) -> bool:
    """False, and nothing changes, if the cluster is there already."""
    with Database(FIRST_DATABASE, url) as catalog:
        require_suitable(catalog, limits or Limits())
        # A cluster in use is migrated only on request. One without an identity is still being made.
        if schema.revision_of(catalog) is None or catalog.read(read_identity) is None:
            schema.upgrade(catalog)
        schema.require_current_schema(catalog)
        try:
            return catalog.run(Purpose.ADMIN, lambda connection: _create(connection, url, shards))
        except Rejected:
            catalog.read(read_layout)  # Another `tao init` got there first.
            return False


def migrate_cluster(url: str) -> Iterator[tuple[str, str | None]]:
    """Yields each database's name, and the revision that it was at, as it is done."""
    with Database(FIRST_DATABASE, url) as catalog:
        yield catalog.name, schema.upgrade(catalog)
        others = catalog.read(
            lambda connection: connection.execute(select(tables.database.c.name, tables.database.c.url)).all()
        )
    for name, other_url in others:
        if other_url is not None:
            with Database(name, other_url) as database:
                yield name, schema.upgrade(database)


def check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,63}", name):
        raise SetupError(f"{name!r} cannot name a {kind}: use up to 64 lower-case letters, digits, _ . and -")


def lock_layout(connection: Connection) -> Layout:
    """Starts a change to the layout: raises its version, which also keeps other changes out."""
    connection.execute(update(tables.cluster).values(version=tables.cluster.c.version + 1))
    return read_layout(connection)


def _create(connection: Connection, url: str, shards: int) -> bool:
    if (identity := read_identity(connection)) is not None:
        if connection.execute(select(tables.cluster)).first() is None:
            raise SetupError(
                f"{show_url(url)} is database {identity.name} of a cluster: name that cluster's catalog"
            )
        return False
    cluster_id = secrets.token_hex(16)
    claim_database(connection, cluster_id, FIRST_DATABASE)
    connection.execute(
        insert(tables.cluster).values(one=1, cluster_id=cluster_id, secret=secrets.token_hex(32), version=1)
    )
    connection.execute(insert(tables.database).values(name=FIRST_DATABASE))
    for index in range(shards):
        first, end = SLOT_COUNT * index // shards, SLOT_COUNT * (index + 1) // shards
        connection.execute(insert(tables.shard).values(name=f"s{index}"))
        connection.execute(insert(tables.slot_range).values((first, end - 1, f"s{index}", FIRST_DATABASE, 1)))
    save_fences(connection, (Fence(slot, 0, 0, int(FenceState.OPEN), 0, 0, 0) for slot in range(SLOT_COUNT)))
    return True
