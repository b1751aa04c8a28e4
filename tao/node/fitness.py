"""Whether this node is fit to lead its shard. If it is not, it hands the lease to a node that is.

A node is unfit if others may be unable to reach it, or if it cannot use a database that has slots of its
shard. The lease goes only to a node that says it has neither fault, so it stays put when all have one.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from time import monotonic

from tao.admin.health.states import READABLE, fault_of, title_of
from tao.admin.nodes import node_stats
from tao.catalog.watcher import CatalogWatcher
from tao.messages.public import DatabaseHealth, NodeStats
from tao.model.errors import TaoError
from tao.net.tls import peer_tls
from tao.node.monitoring.database_watch import DatabaseWatch
from tao.node.own_address import OwnAddress
from tao.settings import Settings

FIT_TO_LEAD = "fit_to_lead"  # Among a node's counters.

_MAX_WAIT_S = 10.0
# Between two hand-overs. It doubles with each that is remembered.
_FIRST_PAUSE_S = 15.0
_REMEMBERED_S = 3600.0


class Fitness:
    def __init__(
        self, settings: Settings, watcher: CatalogWatcher, own_address: OwnAddress, databases: DatabaseWatch
    ) -> None:
        self._settings = settings
        self._watcher = watcher
        self._own_address = own_address
        self._databases = databases

    def fault(self) -> str | None:
        return self._own_address.fault or self._database_fault(self._databases.health)

    async def run(
        self, is_leading: Callable[[], bool], give_way: Callable[[str, str], Awaitable[None]]
    ) -> None:
        """`give_way` takes the successor and the reason.

        When an outage ends, another node may notice first. So the fault must still be there in a look that
        began after that node was found fit.
        """
        rival, found_at = None, 0.0
        gave_way_at: list[float] = []
        while True:
            await self._databases.looked.wait(_MAX_WAIT_S)
            looked_at, fault = self._databases.looked_at, self.fault()
            fit = await self._fit_nodes() if fault is not None and is_leading() else []
            if rival not in fit:
                rival, found_at = next(iter(fit), None), monotonic()
            elif rival is not None and fault is not None and looked_at > found_at:
                # Leading may itself cause the fault, such as by taking all of an account's connections.
                gave_way_at = [at for at in gave_way_at if at > looked_at - _REMEMBERED_S]
                if not gave_way_at or looked_at > gave_way_at[-1] + _FIRST_PAUSE_S * 2 ** (
                    len(gave_way_at) - 1
                ):
                    with suppress(TaoError):  # Without the catalog the lease runs out anyway.
                        await give_way(rival, fault)
                        gave_way_at.append(monotonic())

    async def _fit_nodes(self) -> list[str]:
        view, tls = self._watcher.view, peer_tls(self._settings)
        addresses = [node.address for node in view.nodes_of(self._settings.shard)]
        asked = [node_stats(address, view.layout.secret, tls) for address in addresses]
        answers = await asyncio.gather(*asked, return_exceptions=True)
        return [each.address for each in answers if isinstance(each, NodeStats) and self._is_fit(each)]

    def _is_fit(self, stats: NodeStats) -> bool:
        """A node that has just started has not looked at the databases yet. An older one has no counter."""
        is_reachable = stats.counters.get(FIT_TO_LEAD, 1) and not stats.leader
        return bool(is_reachable and stats.databases) and self._database_fault(stats.databases or ()) is None

    def _database_fault(self, health: Iterable[DatabaseHealth]) -> str | None:
        ranges = self._watcher.view.layout.slots.of(shard=self._settings.shard)
        needed = {span.placement.database for span in ranges}
        for each in health:
            if not each.replica and each.database in needed and each.state not in READABLE:
                return f"{title_of(each.database, False, None)} {fault_of(each.state)}"
        return None
