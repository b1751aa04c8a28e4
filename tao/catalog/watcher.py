"""A node's copy of the catalog, kept current in the background. No request waits for the catalog."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from tao.catalog import records
from tao.catalog.view import ClusterView, Lease
from tao.concurrency.background import FailureLog, Signal, Threads
from tao.model.errors import SetupError, TaoError, Unavailable
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.rows.promotion import record_lost_commits

log = logging.getLogger(__name__)

_POLLS_PER_LEASE = 12
_MIN_INTERVAL_S = 0.02


class CatalogWatcher:
    def __init__(self, catalog: Database, view: ClusterView, lease_s: float) -> None:
        self.catalog = catalog
        self.view = view
        self.polled = Signal()
        self.failures = FailureLog(log, "reading the catalog")
        self.lease_s = lease_s
        self._listeners: list[Callable[[], None]] = []
        self._threads = Threads("catalog")
        self._hurry = Signal()
        self._hurried = False
        self.reachable_since = self._reached_last = self._nodes_read = monotonic()
        self.view_read_at = 0.0  # When the read of the view began.

    @property
    def reachable_for_s(self) -> float:
        """How long the catalog has answered without a break."""
        return self._reached_last - self.reachable_since

    def on_change(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    def poll_soon(self) -> None:
        """Reads the catalog early, because something suggests that the view is out of date."""
        self._hurried = True
        self._hurry.notify()

    def notice_version(self, version: int) -> None:
        if version > self.view.layout.version:
            self.poll_soon()

    async def refresh(self, timeout_s: float) -> bool:
        """Waits for a view that was read after this call."""
        asked = monotonic()
        self.poll_soon()
        return await self.polled.until(lambda: self.view_read_at >= asked, timeout_s)

    async def run(self) -> None:
        try:
            while True:
                await self._poll()
                await asyncio.sleep(_MIN_INTERVAL_S)
                await self._hurry.until(lambda: self._hurried, self.lease_s / _POLLS_PER_LEASE)
        finally:
            self._threads.close()

    async def _poll(self) -> None:
        began = monotonic()
        with_nodes = self._hurried or began - self._nodes_read > self.lease_s / 3
        self._hurried = False
        try:
            view = await self._threads.run(self._read, self.view, with_nodes)
        except (TaoError, SetupError) as error:
            self.failures.failed(error)
            return
        now = monotonic()
        # An outage looks like failures or like one slow answer. Either way the leader could not renew.
        if self.failures.reason is not None or now - self._reached_last > self.lease_s / 2:
            self.reachable_since = now
        self.failures.recovered()
        self._reached_last, self.view_read_at = now, began
        if with_nodes:
            self._nodes_read = now
        if view != self.view:
            self.view = view
            for listener in self._listeners:
                listener()
        self.polled.notify()

    def _read(self, old: ClusterView, with_nodes: bool) -> ClusterView:
        version, leases = self.catalog.run(Purpose.STATEMENT, records.read_leases)
        if self.catalog.follows_promotion and _has_gone_back(old, version, leases):
            is_new = partial(_is_behind, old)
            self.catalog.write(partial(record_lost_commits, name=self.catalog.name, is_new=is_new))
            raise Unavailable("the catalog has lost commits")  # The next poll finds that it has jumped ahead.
        if version != old.layout.version:
            return self.catalog.read(records.read_view)
        if not with_nodes:
            return ClusterView(old.layout, leases, old.nodes, old.old_nodes)
        return ClusterView(old.layout, leases, *self.catalog.run(Purpose.STATEMENT, records.read_nodes))


def _has_gone_back(seen: ClusterView, version: int, leases: Mapping[str, Lease]) -> bool:
    """Epochs compare only within one layout, since a shard may have been removed and added again."""
    if version != seen.layout.version:
        return version < seen.layout.version
    return any(name in leases and leases[name].epoch < lease.epoch for name, lease in seen.leases.items())


def _is_behind(seen: ClusterView, connection: Connection) -> bool:
    return _has_gone_back(seen, *records.read_leases(connection))
