"""The catalog's replica: a node starts from it while the catalog is down, and moves to it on promotion."""

import asyncio
import contextlib
import logging

from sqlalchemy import Connection

from tao.catalog.records import read_layout, read_leases, read_nodes, read_view
from tao.catalog.setup import FIRST_DATABASE
from tao.catalog.view import ClusterView
from tao.concurrency.background import Threads
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.connections.schema import require_schema
from tao.storage.rows.identity import read_identity
from tao.storage.rows.promotion import read_server_identity

log = logging.getLogger(__name__)


def first_view(catalog: Database, replica_url: str | None) -> ClusterView:
    try:
        require_schema(catalog)
        view = catalog.read(read_view)
    except TaoError as error:
        if replica_url is None:
            raise
        log.warning("starting from the catalog's replica: %s", error.message)
        with Database(FIRST_DATABASE, replica_url) as replica:
            require_schema(replica)
            view = replica.read(_read_old_view)
    if replica_url is not None:
        with Database(FIRST_DATABASE, replica_url) as replica:
            if _move_if_promoted(catalog, replica, view):
                return catalog.read(read_view)
    return view


async def follow_promotion(catalog: Database, replica_url: str, view: ClusterView, interval_s: float) -> None:
    with contextlib.closing(Threads("standby")) as threads, Database(FIRST_DATABASE, replica_url) as replica:
        while catalog.url != replica.url:
            await asyncio.sleep(interval_s)
            await threads.run(_move_if_promoted, catalog, replica, view)


def _read_old_view(connection: Connection) -> ClusterView:
    """No heartbeat has reached a replica lately, so any node that it knows of may be alive."""
    return ClusterView(
        read_layout(connection), read_leases(connection)[1], *read_nodes(connection, silent_too=True)
    )


def _move_if_promoted(catalog: Database, replica: Database, view: ClusterView) -> bool:
    """Only `tao db promoted`, or a node that was sent there, records a replica as the primary."""

    def promoted(connection: Connection) -> bool:
        identity = read_identity(connection)
        ours = identity is not None and identity[:2] == (view.layout.cluster_id, FIRST_DATABASE)
        return ours and read_server_identity(connection).is_primary

    with contextlib.suppress(TaoError, SetupError):
        if replica.read(promoted):
            log.warning("the catalog's replica has been promoted: using it from now on")
            catalog.repoint(replica.url)
            return True
    return False
