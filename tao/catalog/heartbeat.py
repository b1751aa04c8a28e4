"""Tells the catalog that this node is alive, so that clients and `tao status` find it."""

import asyncio
import contextlib
import logging

from tao.catalog import records
from tao.catalog.view import NodeRecord
from tao.concurrency.background import FailureLog, Threads
from tao.model.errors import TaoError
from tao.storage.connections.database import Database, Work
from tao.storage.connections.engines import Purpose

log = logging.getLogger(__name__)


class Heartbeat:
    def __init__(self, catalog: Database, node: NodeRecord, lease_s: float) -> None:
        self._catalog = catalog
        self._node = node
        self._lease_s = lease_s
        self._threads = Threads("heartbeat")
        self._failures = FailureLog(log, "recording this node in the catalog")

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._lease_s / 3)
            await self.beat()

    async def beat(self) -> None:
        alive_ms = int(self._lease_s * 1000)
        try:
            await self._run(lambda connection: records.record_heartbeat(connection, self._node, alive_ms))
            self._failures.recovered()
        except TaoError as error:
            self._failures.failed(error)

    async def leave(self) -> None:
        with contextlib.suppress(TaoError):  # The record runs out by itself.
            await self._run(lambda connection: records.remove_node(connection, self._node.address))
        self._threads.close()

    async def _run(self, work: Work[None]) -> None:
        await self._threads.run(self._catalog.run, Purpose.STATEMENT, work)
