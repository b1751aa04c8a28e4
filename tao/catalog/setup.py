"""Creating a cluster, and bringing its databases to the current schema."""

import re
import secrets
from collections.abc import Iterator
from functools import partial

from sqlalchemy import Connection, insert, select

from tao.catalog.changes import commit_change
from tao.catalog.records import read_layout
from tao.catalog.upgrade import read_whether_old_nodes_are_excluded, refuse_old_code
from tao.model.errors import SetupError
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT
from tao.storage.connections import schema
from tao.storage.connections.database import Database, Rejected
from tao.storage.connections.engines import Purpose
from tao.storage.connections.revisions import revision_of
from tao.storage.connections.server_checks import require_suitable
from tao.storage.connections.urls import show_url
from tao.storage.rows.fences import Fence, FenceState, save_fences
from tao.storage.rows.identity import claim_database, read_identity
from tao.storage.statements import tables

FIRST_DATABASE = "db0"


def open_catalog(url: str) -> Database:
    """From here on, it refuses another cluster's database at the same address."""
    catalog = Database(FIRST_DATABASE, url)
    try:
        schema.require_schema(catalog)
        if (identity := catalog.read(read_identity)) is not None and identity.name == FIRST_DATABASE:
            catalog.cluster_id = identity.cluster_id
    except BaseException:
        catalog.close()
        raise
    return catalog


def init_cluster(url: str, shards: int = 1, limits: Limits | None = None, *, migrate: bool = False) -> bool:
    """False if the cluster is there already. Nothing changes then, but that `migrate` updates its schema."""
    with Database(FIRST_DATABASE, url) as catalog:
        require_suitable(catalog, limits or Limits())
        # A cluster in use is migrated only on request. One without an identity is still being made.
        if revision_of(catalog) is None or catalog.read(read_identity) is None:
            schema.upgrade(catalog)
        elif migrate:
            list(migrate_cluster(url))
        schema.require_schema(catalog)
        cluster_id = secrets.token_hex(16)
        create = partial(_create, url=url, shards=shards, cluster_id=cluster_id)
        try:
            return commit_change(catalog, create, purpose=Purpose.ADMIN)
        except Rejected:
            # Another `tao init`, or an earlier attempt of this one, got there first.
            return catalog.read(read_layout).cluster_id == cluster_id


def migrate_cluster(url: str) -> Iterator[tuple[str, str | None]]:
    """Yields each database's name, and the revision that it was at, as it is done."""
    with Database(FIRST_DATABASE, url) as catalog:
        yield catalog.name, schema.upgrade(catalog)
        identity = catalog.read(read_identity)
        # A database that was down or restored may have missed the mark that keeps older nodes out.
        excludes_old = catalog.read(read_whether_old_nodes_are_excluded)
        others = catalog.read(
            lambda connection: connection.execute(select(tables.database.c.name, tables.database.c.url)).all()
        )
    for name, other_url in others:
        if other_url is not None:
            with Database(name, other_url) as database:
                database.cluster_id = identity and identity.cluster_id
                before = schema.upgrade(database)
                if excludes_old:
                    commit_change(database, refuse_old_code)
                yield name, before


def check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,63}", name):
        raise SetupError(f"{name!r} cannot name a {kind}: use up to 64 lower-case letters, digits, _ . and -")


def _create(connection: Connection, url: str, shards: int, cluster_id: str) -> bool:
    if (identity := read_identity(connection)) is not None:
        if connection.execute(select(tables.cluster)).first() is None:
            raise SetupError(
                f"{show_url(url)} is database {identity.name} of a cluster: name that cluster's catalog"
            )
        return identity.cluster_id == cluster_id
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
