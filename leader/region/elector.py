"""Finds each shard's leader in this region: the first node, by address, that answers as one.

A node that finds none before itself leads. This needs neither the catalog nor the primary region.
"""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from leader.region.relay import Relay
from tao.concurrency.background import Tasks
from tao.model.errors import TaoError
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router
from tao.settings import Settings

log = logging.getLogger(__name__)

_LOOKS_PER_LEASE = 6


class RegionalElector:
    def __init__(
        self,
        settings: Settings,
        router: Router,
        start_relay: Callable[[], Relay],
        announce: Callable[[Relay | None], None],
    ) -> None:
        self.term: Relay | None = None
        self.elections_won = 0
        self._region = settings.region
        self._lease_s = settings.lease_s
        self._cut_off_since: dict[str, float] = {}
        self._router = router
        self._start_relay = start_relay
        self._announce = announce
        self._links: dict[str, RemoteLeader] = {}
        self._resigning = asyncio.Event()

    async def run(self) -> None:
        """Returns after `resign`."""
        tasks = Tasks()
        tasks.keep_running(self._keep_looking)
        try:
            await self._resigning.wait()
        finally:
            tasks.cancel()
            self._lead(False)
            for link in self._links.values():
                link.close()

    def resign(self) -> None:
        self._resigning.set()

    async def _keep_looking(self) -> None:
        while True:
            view = self._router.watcher.view
            for address in self._links.keys() - {node.address for node in view.nodes}:
                self._links.pop(address).close()
            await asyncio.gather(*map(self._look, view.leases))
            await asyncio.sleep(self._lease_s / _LOOKS_PER_LEASE)

    async def _look(self, shard: str) -> None:
        router = self._router
        own = shard == router.shard
        addresses = sorted(node.address for node in router.watcher.view.nodes_of(shard, self._region))
        found = None
        for address in addresses:
            if (not own or address < router.address) and await self._leads(shard, address):
                found = address
                break
        router.use_relay(shard, found)
        if own:
            self._lead(found is None)

    async def _leads(self, shard: str, address: str) -> bool:
        """Whether that node leads.

        One that has long lost the primary region does not, unless this node has too.
        """
        confirmed = await self._ask(address)
        if confirmed is not False:
            self._cut_off_since.pop(address, None)
            return bool(confirmed)
        long_ago = monotonic() - self._cut_off_since.setdefault(address, monotonic()) > self._lease_s
        primary = self._router.watcher.view.leader_of(shard)
        return not (long_ago and primary and await self._ask(primary))

    async def _ask(self, address: str) -> bool | None:
        """Whether the leader at this address has heard of every change. None if no leader answers."""
        if address not in self._links:
            self._links[address] = self._router.connect(address, Relay.epoch)
        try:
            return (await self._links[address].pull(None, monotonic(), None)).authoritative
        except TaoError:
            return None

    def _lead(self, leading: bool) -> None:
        if leading == (self.term is not None):
            return
        log.info(
            "shard %s: this node is %s the leader in region %s",
            self._router.shard,
            "now" if leading else "no longer",
            self._region,
        )
        if self.term is not None:
            self.term.close()
        self.term = self._start_relay() if leading else None
        self.elections_won += leading
        self._announce(self.term)
