"""Checks that the address which a node advertises leads to it, and to no other node."""

import asyncio
import logging
import secrets
from time import monotonic

from tao.admin.nodes import node_stats
from tao.catalog.view import NodeRecord
from tao.catalog.watcher import CatalogWatcher
from tao.model.errors import Denied, SetupError, TaoError
from tao.net.addresses import is_local_only, parse_address
from tao.net.tls import peer_tls
from tao.settings import Settings

log = logging.getLogger(__name__)

_RECHECK_LEASES = 10
_RETRY_S = 1.0  # A fault that has passed must be forgotten before it costs this node the lease.
_ADVICE = "give each node an address of its own, with --advertise"


class OwnAddress:
    def __init__(self, settings: Settings, watcher: CatalogWatcher, record: NodeRecord) -> None:
        self.process_id = secrets.token_hex(8)
        self._settings = settings
        self._watcher = watcher
        self._record = record
        self._is_local_only = is_local_only(parse_address(record.address)[0])
        self._dial_failure: str | None = None

    @property
    def fault(self) -> str | None:
        """Why other nodes may be unable to reach this one."""
        if self._is_local_only and any(node.host != self._record.host for node in self._watcher.view.nodes):
            return "nodes on other hosts cannot dial a loopback address: set --listen and --advertise"
        return self._dial_failure

    async def claim(self) -> None:
        """Refuses an address that is another node's. This node listens already, and has no heartbeat yet."""
        if isinstance(await self._dial(), Denied):
            raise SetupError(f"{self._record.address} leads to a node of another cluster: {_ADVICE}")
        # A record may have outlived its process, or belong to a node that is about to find this one here.
        give_up_at = monotonic() + 3 * self._settings.lease_s
        while (other := self._other_host()) and await self._watcher.refresh(self._settings.lease_s):
            if monotonic() > give_up_at:
                raise SetupError(f"a node on {other} advertises {self._record.address} too: {_ADVICE}")
            await asyncio.sleep(self._settings.lease_s / 12)

    async def watch(self) -> None:
        """Raises SetupError if the address comes to lead to another node of the cluster."""
        while True:
            lease_s = self._settings.lease_s
            await asyncio.sleep(
                min(lease_s / 3, _RETRY_S) if self._dial_failure else lease_s * _RECHECK_LEASES
            )
            await self._dial()

    def _other_host(self) -> str | None:
        own, nodes = self._record, self._watcher.view.nodes
        return next(
            (node.host for node in nodes if node.address == own.address and node.host != own.host), None
        )

    async def _dial(self) -> TaoError | None:
        address, tls = self._record.address, peer_tls(self._settings)
        is_listened_on = parse_address(address)[0] == parse_address(self._settings.listen)[0]
        if tls is None and self._settings.advertise is None and is_listened_on:
            return None
        try:
            stats = await node_stats(address, self._watcher.view.layout.secret, tls)
        except TaoError as error:
            was_failing = self._dial_failure is not None
            self._dial_failure = f"it cannot reach itself at the address it advertises: {error.message}"
            if not was_failing:
                log.warning("this node leaves the lease to others, because %s", self._dial_failure)
            return error
        if stats.process_id != self.process_id:
            raise SetupError(f"{address} leads to another node of shard {stats.shard}: {_ADVICE}")
        if self._dial_failure is not None:
            log.info("this node has reached itself at %s", address)
        self._dial_failure = None
        return None
