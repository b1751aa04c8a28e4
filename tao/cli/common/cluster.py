"""Opening the cluster that --db names. Only commands that need SQL libraries import this."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from tao.admin.session import AdminSession, admin_session
from tao.catalog.databases import Databases
from tao.catalog.records import read_view
from tao.catalog.setup import open_catalog
from tao.catalog.view import ClusterView
from tao.cli.common.options import cluster_settings
from tao.settings import Settings
from tao.storage.connections.database import Database

T = TypeVar("T")


@dataclass(frozen=True)
class Cluster:
    settings: Settings
    databases: Databases

    @property
    def catalog(self) -> Database:
        return self.databases.catalog

    def view(self) -> ClusterView:
        return self.catalog.read(read_view)

    def in_session(self, work: Callable[[AdminSession], Awaitable[T]]) -> T:
        async def run() -> T:
            async with admin_session(self.settings, self.databases) as session:
                return await work(session)

        logging.getLogger("tao").addHandler(
            logging.NullHandler()
        )  # A command fails with one line, not a log.
        return asyncio.run(run())


@contextmanager
def open_cluster(db: str | None) -> Iterator[Cluster]:
    settings = cluster_settings(db)
    with closing(Databases(open_catalog(settings.catalog_url))) as databases:
        yield Cluster(settings, databases)
