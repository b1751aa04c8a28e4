"""Who leads which slot, as far as this node knows, and a link to each of them.

A request goes from the node that took it straight to the slot's leader. A node that does not lead
says "not mine" and never passes it on, so there is one hop and no loop.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from tao.catalog.view import Lease
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Signal
from tao.model.errors import NotMine
from tao.routing.remote import RemoteLeader
from tao.routing.upstream import LocalLeader, Upstream

_MIN_PAUSE_S = 0.005
_MAX_PAUSE_S = 0.1
# A leader that hands over has answered its writes by then. One that is frozen never will.
_RETIRE_AFTER_S = 0.25

Connect = Callable[[str, int], RemoteLeader]


class Route(NamedTuple):
    shard: str
    database: str


class Router:
    def __init__(self, shard: str, address: str, watcher: CatalogWatcher, connect: Connect) -> None:
        self.shard = shard
        self.address = address
        self.watcher = watcher
        self.local: LocalLeader | None = None
        self.changed = Signal()
        self.connect = connect
        self._links: dict[str, RemoteLeader] = {}
        self._relays: dict[str, str] = {}
        watcher.on_change(self._view_changed)

    def lead(self, local: LocalLeader | None) -> None:
        self.local = local
        self._view_changed()

    def use_relay(self, shard: str, address: str | None) -> None:
        """Reaches the shard through this regional leader or, with None, directly."""
        if self._relays.get(shard) != address:
            self._relays.pop(shard, None)
            self._relays |= {} if address is None else {shard: address}
            self._view_changed()

    def close(self) -> None:
        for link in self._links.values():
            link.close()

    def owns(self, slot: int) -> bool:
        return self.watcher.view.layout.slots.placements[slot].shard == self.shard

    def route(self, slot: int) -> Route:
        placement = self.watcher.view.layout.slots.placements[slot]
        return Route(placement.shard, placement.database)

    def upstream(self, shard: str) -> Upstream:
        if shard == self.shard and self.local is not None:
            return self.local
        return self.remote(shard)

    def remote(self, shard: str) -> RemoteLeader:
        if shard not in self._links:
            leader = self._leader_of(shard)
            if leader is None:
                raise NotMine(f"shard {shard} has no leader")
            self._links[shard] = self.connect(*leader)
        return self._links[shard]

    def cannot_reach(self, lease: Lease) -> bool:
        """Whether the last attempt to connect to the lease's holder failed."""
        link = self._links.get(lease.shard)
        return link is not None and link.epoch == lease.epoch and link.is_unreachable

    def is_current(self, shard: str, upstream: Upstream) -> bool:
        local = self.local if shard == self.shard else None
        return upstream is (local or self._links.get(shard))

    async def pause(self, attempt: int, deadline: float) -> bool:
        """Waits before another attempt, after "not mine". False if there is no time for one."""
        if not self.has_time_to_retry(attempt, deadline):
            return False
        self.watcher.poll_soon()
        await self.changed.wait(_pause_s(attempt))
        return True

    def has_time_to_retry(self, attempt: int, deadline: float) -> bool:
        # A write sent at the last moment would turn a sure "no" into an unknown outcome.
        return monotonic() + _pause_s(attempt) + _MAX_PAUSE_S < deadline

    def _leader_of(self, shard: str) -> tuple[str, int] | None:
        """A lease that has run out still counts: a leader that has lost only the catalog goes on."""
        if shard in self._relays:
            return self._relays[shard], 0
        lease = self.watcher.view.leases.get(shard)
        if lease is None or lease.holder is None or lease.address in (None, self.address):
            return None
        return str(lease.address), lease.epoch

    def _view_changed(self) -> None:
        for shard, link in list(self._links.items()):
            if (shard == self.shard and self.local) or self._leader_of(shard) != (link.address, link.epoch):
                asyncio.get_running_loop().call_later(_RETIRE_AFTER_S, self._links.pop(shard).close)
        self.changed.notify()


def _pause_s(attempt: int) -> float:
    return min(_MAX_PAUSE_S, _MIN_PAUSE_S * (1 << min(attempt, 8)))
