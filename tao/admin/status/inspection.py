"""What `tao status` finds out: it asks every node, and looks at every database itself."""

import asyncio
from contextlib import closing
from typing import Any

from tao.admin.health.states import READABLE, HealthState
from tao.admin.health.survey import DatabaseSurvey, targets_of
from tao.admin.nodes import ask_silent_leaders, survey_nodes
from tao.admin.status.connections import connection_warnings
from tao.admin.status.description import describe
from tao.admin.status.transactions import count_stranded
from tao.catalog.setup import FIRST_DATABASE
from tao.catalog.standby import first_view
from tao.catalog.view import ClusterView
from tao.model.errors import Unavailable
from tao.net.tls import peer_tls
from tao.settings import Settings
from tao.storage.connections.database import Database
from tao.storage.connections.server_checks import server_problems


def inspect_cluster(settings: Settings) -> dict[str, Any]:
    with Database(FIRST_DATABASE, settings.catalog_url) as catalog:
        try:
            view = first_view(catalog, settings.catalog_replica)
        except Unavailable as error:
            raise Unavailable(f"the catalog cannot be read: {error.message}") from None
        return asyncio.run(_inspect(settings, catalog, view))


async def _inspect(settings: Settings, catalog: Database, view: ClusterView) -> dict[str, Any]:
    layout = view.layout
    with closing(DatabaseSurvey(layout.cluster_id)) as survey:
        tls = peer_tls(settings)
        (stats, silent), unlisted, found = await asyncio.gather(
            survey_nodes(view, tls), ask_silent_leaders(view, tls), survey.look(targets_of(layout, catalog))
        )
    stats += unlisted
    # An operator's shell need not have the passwords that the nodes have.
    watched = {(each.database, each.replica, each.region) for node in stats for each in node.databases or ()}
    probed = [
        each
        for each in found.values()
        if each.state != HealthState.BAD_URL or (each.database, each.replica, each.region) not in watched
    ]
    # The others would only be waited for a second time.
    readable = {
        each.database: layout.database_urls[each.database]
        for each in probed
        if not each.replica and each.state in READABLE
    }
    status = describe(view, stats, probed, await asyncio.to_thread(count_stranded, view, catalog, readable))
    if FIRST_DATABASE not in readable and settings.catalog_replica is not None:
        status["warnings"].insert(0, "the catalog cannot be read, so leaders and nodes may be out of date")
    status["warnings"] += await asyncio.to_thread(server_problems, catalog, readable, settings.limits)
    status["warnings"] += await asyncio.to_thread(
        connection_warnings, view, stats, catalog, readable, settings.connections_as_leader
    )
    status["warnings"] += silent
    return status
