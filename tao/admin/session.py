"""An operator's command as a member of the cluster: it knows the catalog, and can call any node."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from tao.catalog.databases import Databases
from tao.catalog.records import read_view
from tao.catalog.view import ClusterView, Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Tasks
from tao.model.errors import Unavailable
from tao.net.tls import peer_tls
from tao.routing.forwarder import Forwarder
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router
from tao.settings import Settings

_REFRESH_S = 10


@dataclass(frozen=True)
class AdminSession:
    databases: Databases
    router: Router
    forwarder: Forwarder

    @property
    def layout(self) -> Layout:
        return self.router.watcher.view.layout

    async def fresh_view(self) -> ClusterView:
        watcher = self.router.watcher
        if not await watcher.refresh(_REFRESH_S):
            raise Unavailable(watcher.failures.reason or "the catalog does not answer")
        return watcher.view


@asynccontextmanager
async def admin_session(settings: Settings, databases: Databases) -> AsyncIterator[AdminSession]:
    view = await asyncio.to_thread(databases.catalog.read, read_view)
    watcher = CatalogWatcher(databases.catalog, view, settings.lease_s)

    def connect(address: str, epoch: int) -> RemoteLeader:
        return RemoteLeader(address, epoch, watcher, settings.max_message, peer_tls(settings))

    router, tasks = Router("", "", watcher, connect), Tasks()
    tasks.spawn(watcher.run())
    try:
        yield AdminSession(databases, router, Forwarder(router))
    finally:
        tasks.cancel()
        router.close()
