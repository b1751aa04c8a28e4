"""One node: the two roles, the catalog and the port, put together, started and stopped."""

import asyncio
import ipaddress
import socket
from collections import Counter

from follower.role import Follower
from leader.elector import Elector
from leader.region.elector import RegionalElector
from leader.region.relay import Relay
from leader.replicas import Replicas
from leader.term import Term
from tao.addresses import format_address, parse_address
from tao.background import Tasks
from tao.cache.store import Cache
from tao.catalog.heartbeat import Heartbeat
from tao.catalog.setup import FIRST_DATABASE
from tao.catalog.standby import first_view, follow_promotion
from tao.catalog.view import NodeRecord
from tao.catalog.watcher import CatalogWatcher
from tao.cli.monitor import Monitor
from tao.cli.port import make_listener
from tao.errors import SetupError
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router
from tao.settings import Settings
from tao.storage.database import Database
from tao.storage.pool import Databases
from tao.storage.server_checks import refuse, server_problems
from tao.tls import peer_tls

# A leader that stops goes on serving, as a follower, until its own calls have found the next leader.
_SUCCESSOR_WAIT_S = 0.5


class Node:
    """Making one blocks on the catalog. `start` and `stop` run on the event loop."""

    follower: Follower
    elector: Elector | RegionalElector

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        catalog = Database(FIRST_DATABASE, settings.catalog_url)
        view = first_view(catalog, settings.catalog_replica)
        if settings.region is None:  # A remote region's nodes store nothing.
            refuse(server_problems(catalog, view.layout.database_urls, settings.limits))
        catalog.follows_promotion = True
        self.databases = Databases(catalog)
        if settings.shard not in view.leases:
            raise SetupError(
                f"there is no shard {settings.shard!r}: run `tao shard add {settings.shard}` first"
            )
        self.watcher = CatalogWatcher(self.databases.catalog, view, settings.lease_s)
        self.watcher.on_change(lambda: self.databases.follow(self.watcher.view.layout))
        self.replicas = Replicas(settings, self.watcher)
        self.cache = Cache(settings.cache_size, settings.bounds, settings.cache_ttl_s)
        self.listener = make_listener(settings, self.watcher, self.cache)
        self.monitor = Monitor(settings, self.listener, self.watcher)
        self.listening = self.address = ""
        self.stopping = asyncio.Event()
        self.crashed = False
        self._tasks = Tasks()

    async def start(self) -> None:
        settings = self.settings
        host, port = parse_address(settings.listen)
        try:
            port = await self.listener.start(host, port)
        except OSError as error:
            raise SetupError(f"cannot listen on {settings.listen}: {error.strerror or error}") from None
        # Nothing is awaited from here until the roles exist, so no call can come before them.
        self.listening = format_address(host, port)
        self.address = settings.advertise or format_address(_reachable(host), port)
        router = Router(settings.shard, self.address, self.watcher, self._connect)
        self.follower = Follower(settings, self.cache, router, self.counters, self.replicas.fetch)
        self.listener.handlers = self.follower.handlers
        self.listener.hits.is_current = lambda: self.follower.subscription.current
        self._to_primaries = Router(settings.shard, self.address, self.watcher, self._connect)
        if settings.region is None:
            self.elector = Elector(settings, self.address, self.watcher, self._start_term, self.follower.lead)
        else:
            self.elector = RegionalElector(settings, router, self._start_relay, self.follower.lead)
        self.monitor.start(self.follower.stats)
        record = NodeRecord(
            self.address, settings.shard, socket.gethostname(), settings.zone, settings.region
        )
        self._heartbeat = Heartbeat(self.databases.catalog, record, settings.lease_s)
        await self._heartbeat.beat()
        self.watcher.hurry()
        self._beating = self._tasks.keep_running(self._heartbeat.run)
        self._electing = self._tasks.spawn(self.elector.run())
        # Either may have died half-way through a change, so only a new process is sure to be right.
        for vital in (self._electing, self._tasks.spawn(self.watcher.run())):
            vital.add_done_callback(self._stop_if_crashed)
        self._tasks.keep_running(self.follower.subscription.run)
        if settings.catalog_replica is not None:
            self._tasks.spawn(
                follow_promotion(
                    self.databases.catalog, settings.catalog_replica, self.watcher.view, settings.lease_s / 3
                )
            )

    async def stop(self) -> None:
        self.monitor.draining = True
        led = isinstance(self.elector.term, Term)
        self._beating.cancel()
        self.elector.resign()
        await asyncio.gather(self._electing, self._heartbeat.leave(), return_exceptions=True)
        if led and any(
            node.address != self.address for node in self.watcher.view.nodes_of(self.settings.shard)
        ):
            await self.watcher.polled.until(lambda: self.follower.subscription.current, _SUCCESSOR_WAIT_S)
        await self.listener.stop(self.settings.request_timeout_s)
        self.monitor.close()
        self._tasks.cancel()
        self.follower.router.close()
        self._to_primaries.close()
        self.replicas.close()
        self.databases.close()

    def counters(self) -> Counter[str]:
        counters = Counter(
            calls=self.listener.calls,
            connections=self.listener.connections,
            sql_statements=self.databases.statements,
            elections_won=self.elector.elections_won,
            database_fills=0,
            commits=0,
            replica_fills=self.replicas.fills,
        )
        if isinstance(self.elector.term, Term):
            counters.update(self.elector.term.counters())
        return counters

    def _stop_if_crashed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is not None:
            self.crashed = True
            self.stopping.set()

    def _connect(self, address: str, epoch: int) -> RemoteLeader:
        return RemoteLeader(address, epoch, self.watcher, self.settings.max_message, peer_tls(self.settings))

    def _start_term(self, epoch: int) -> Term:
        return Term(self.settings, epoch, self.watcher, self.databases, self.cache, self.follower.router)

    def _start_relay(self) -> Relay:
        return Relay(self.settings, self._to_primaries, self.cache, self.replicas)


def _reachable(host: str) -> str:
    """Other machines cannot dial 0.0.0.0."""
    try:
        return socket.getfqdn() if ipaddress.ip_address(host).is_unspecified else host
    except ValueError:
        return host
