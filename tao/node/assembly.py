"""Puts one node together from its two roles, its catalog and its listener; starts it and stops it."""

import asyncio
import socket
from collections import Counter
from time import monotonic

from follower.plugins.graph import NodeGraph
from follower.role import Follower
from leader.election.elector import Elector
from leader.peers.calls import LeaderCalls
from leader.reads.replicas import Replicas
from leader.region.elector import RegionalElector
from leader.region.relay import Relay
from leader.term import Term
from tao.catalog.databases import Databases
from tao.catalog.heartbeat import Heartbeat
from tao.catalog.setup import FIRST_DATABASE
from tao.catalog.standby import first_view, follow_promotion
from tao.catalog.upgrade import UpgradeGate
from tao.catalog.view import NodeRecord
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Tasks
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch
from tao.messages.public import NodeStats
from tao.model.errors import SetupError
from tao.net.addresses import format_address, parse_address, reachable_host
from tao.net.tls import peer_tls, require_acceptable
from tao.node.audit import Audit
from tao.node.cache_setup import CacheSetup
from tao.node.certificates import Certificates
from tao.node.fitness import FIT_TO_LEAD, Fitness
from tao.node.listener_setup import make_listener
from tao.node.monitoring.database_watch import DatabaseWatch
from tao.node.monitoring.routes import Monitor
from tao.node.own_address import OwnAddress
from tao.node.tls_agreement import require_same_tls
from tao.routing.links.other_shards import OtherShards, ShardNode
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router
from tao.settings import Settings
from tao.storage.connections.database import Database
from tao.storage.connections.server_checks import refuse, server_problems
from tao.version import VERSION

# A leader that stops goes on serving, as a follower, until its own calls have found the next leader.
_SUCCESSOR_WAIT_S = 0.5
# For plugins to load before the first call, and to take their queued events after the last.
_PLUGINS_LOAD_S = 5.0
_PLUGINS_DRAIN_S = 1.0
_SAVE_UNTIL_S = 8.0  # A stop is allowed ten seconds.
_UNUSED_CONNECTION_S = 3.0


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
        catalog.follows_promotion, catalog.cluster_id = True, view.layout.cluster_id
        catalog.hides_account = True
        self.databases = Databases(catalog)
        if settings.shard not in view.leases:
            raise SetupError(
                f"there is no shard {settings.shard!r}: run `tao shard add {settings.shard}` first"
            )
        self.watcher = CatalogWatcher(self.databases.catalog, view, settings.lease_s)
        self.watcher.on_change(lambda: self.databases.follow(self.watcher.view.layout))
        self.replicas = Replicas(settings, self.watcher)
        self._database_watch = DatabaseWatch(self.watcher, self.databases, settings.region)
        self._gate = UpgradeGate(self.watcher, self.databases)
        self._tasks = Tasks()
        self._cache_setup = CacheSetup(settings, self.watcher, self._tasks)
        self.cache = self._cache_setup.cache
        self.certificates = Certificates(settings)
        self.listener = make_listener(settings, self.watcher, self.cache, self.certificates.server)
        self.hooks = self.listener.hooks
        self.monitor = Monitor(settings, self.listener, self.watcher, lambda: self.follower.stats())
        self.listening = self.address = ""
        self.stopping = asyncio.Event()
        self.crashed = self._has_started = False
        self.refusal: SetupError | None = None  # Why it stopped of its own accord.

    async def start(self) -> None:
        settings = self.settings
        host, port = parse_address(settings.listen)
        self.hooks.follow(self.watcher.view.layout)
        self.watcher.on_change(lambda: self.hooks.follow(self.watcher.view.layout))
        await self.hooks.wait_until_loaded(_PLUGINS_LOAD_S)
        try:
            port = await self.listener.start(host, port)
        except OSError as error:
            raise SetupError(f"cannot listen on {settings.listen}: {error.strerror or error}") from None
        # Nothing is awaited from here until the roles exist, so no call can come before them.
        self.listening = format_address(host, port)
        self.address = settings.advertise or format_address(reachable_host(host), port)
        router = Router(settings.shard, self.address, self.watcher, self.connect)
        self._to_primaries = Router(settings.shard, self.address, self.watcher, self.connect)
        self.other_shards = OtherShards(settings, self.watcher, self._connect_for_reads)
        leader_calls = LeaderCalls(self.cache, self._start_fill, router, settings.limits)
        self.follower = Follower(
            settings,
            self.cache,
            self.listener.stats.activity,
            router,
            self.other_shards,
            self._gate,
            leader_calls,
            self._add_to_stats,
            self.replicas.fetch,
        )
        self.listener.handlers = self.follower.handlers
        self.hooks.graph = NodeGraph(self.cache, self.follower.fills)
        self.listener.hits.is_current = lambda: self.follower.subscription.current
        record = NodeRecord(
            self.address, settings.shard, socket.gethostname(), settings.zone, settings.region
        )
        self._heartbeat = Heartbeat(self.databases.catalog, record, settings.lease_s)
        self._own_address = own = OwnAddress(settings, self.watcher, record)
        self._fitness = Fitness(settings, self.watcher, own, self._database_watch)
        self.audit = Audit(settings, self.follower, self.databases)
        if settings.region is None:
            self.elector = Elector(
                settings, router, self._start_term, self.follower.lead, lambda: own.fault, self._fitness.fault
            )
        else:
            self.elector = RegionalElector(settings, router, self._start_relay, self.follower.lead)
        watching = self._tasks.spawn(self.watcher.run())
        try:
            await self._join()
        except SetupError:
            self._tasks.cancel()
            await self.listener.stop(0)
            raise
        self.monitor.start()
        self._cache_setup.start(self._start_fill, self.listener.hits.is_current)
        await self._heartbeat.beat()
        self.watcher.poll_soon()
        self._beating = self._tasks.keep_running(self._heartbeat.run)
        self._electing = self._tasks.spawn(self.elector.run())
        # Either may have died half-way through a change, so only a new process is sure to be right.
        for vital in (self._electing, watching):
            vital.add_done_callback(self._stop_if_crashed)
        self._tasks.keep_running(self.follower.subscription.run)
        self._tasks.keep_running(self._database_watch.run)
        self._tasks.keep_running(self.audit.run)
        self._tasks.keep_running(lambda: self.certificates.run(parse_address(self.address)[0]))
        self._tasks.keep_running(self._close_unused_connections)
        if isinstance(elector := self.elector, Elector):
            self._tasks.keep_running(
                lambda: self._fitness.run(lambda: elector.term is not None, elector.give_way)
            )
        self._tasks.spawn(self._stop_if_address_is_taken())
        if settings.catalog_replica is not None:
            self._tasks.spawn(
                follow_promotion(
                    self.databases.catalog, settings.catalog_replica, self.watcher.view, settings.lease_s / 3
                )
            )
        self._has_started = True

    @property
    def has_caught_up(self) -> bool:
        """Whether it is in step with its shard. With `replica_reads`, having started is enough."""
        return self._has_started and (self.settings.replica_reads or not self.follower.degraded)

    async def stop(self) -> None:
        self.monitor.draining, began = True, monotonic()
        led = isinstance(self.elector.term, Term)
        self._beating.cancel()
        self.follower.handlers.watching.close()
        self.elector.resign()
        await asyncio.gather(self._electing, self._heartbeat.leave(), return_exceptions=True)
        if led and any(
            node.address != self.address for node in self.watcher.view.nodes_of(self.settings.shard)
        ):
            await self.watcher.polled.until(lambda: self.follower.subscription.current, _SUCCESSOR_WAIT_S)
        await self.listener.stop(self.settings.request_timeout_s)
        await self.hooks.close(_PLUGINS_DRAIN_S)
        self.monitor.close()
        self._tasks.cancel()
        self.follower.router.close()
        self._to_primaries.close()
        self.other_shards.close()
        self.replicas.close()
        self._gate.close()
        self.audit.close()
        self.databases.close()
        if not self.crashed:
            self._cache_setup.save(began + _SAVE_UNTIL_S)

    def counters(self) -> Counter[str]:
        counters = Counter(
            calls=self.listener.calls,
            connections=self.listener.connections,
            sql_statements=self.databases.statements,
            elections_won=self.elector.elections_won,
            database_fills=0,
            commits=0,
            repeated_writes=0,
            lock_waits=0,
            feed_database_reads=0,
            transactions_in_doubt=0,
            transactions_recovered=0,
            replica_fills=self.replicas.fills,
            audited_entries=self.audit.checked,
            audit_mismatches=self.audit.mismatches,
            abandoned_sessions=sum(each.abandoned.total for each in self.databases.opened),
            database_connections_as_leader=self.settings.connections_as_leader,
            certificate_reloads=self.certificates.reloads,
            certificates_refused=int(self.certificates.fault is not None),
            stuck_sessions=sum(each.abandoned.stuck for each in self.databases.opened),
        )
        counters[FIT_TO_LEAD] = int(self._fitness.fault() is None)
        counters.update(self.hooks.counters)
        if isinstance(self.elector.term, Term):
            counters.update(self.elector.term.counters())
        return counters

    def _add_to_stats(self, stats: NodeStats) -> None:
        stats.counters |= self.counters()
        stats.databases = self._database_watch.health
        stats.version = VERSION
        stats.process_id = self._own_address.process_id
        stats.warnings = [fault for fault in (self._own_address.fault, self.certificates.fault) if fault]
        lease = self.watcher.view.leases.get(self.settings.shard)
        if lease is not None and self.follower.router.cannot_reach(lease):
            stats.warnings.append(f"it cannot connect to its leader, {lease.address}")
        stats.warnings += self.hooks.warnings()
        self._cache_setup.add_to(stats)

    async def _join(self) -> None:
        require_acceptable(self.settings, parse_address(self.address)[0])
        await require_same_tls(self.watcher.view, self.address, peer_tls(self.settings))
        await self._own_address.claim()

    async def _close_unused_connections(self) -> None:
        """Leaves a follower with one connection to each database. A leader soon needs its others again."""
        while True:
            await asyncio.sleep(_UNUSED_CONNECTION_S / 3)
            for database in self.databases.opened if self.elector.term is None else ():
                database.close_unused(_UNUSED_CONNECTION_S)

    async def _stop_if_address_is_taken(self) -> None:
        try:
            await self._own_address.watch()
        except SetupError as error:
            self.refusal = error
            self.stopping.set()

    def _stop_if_crashed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is not None:
            self.crashed = True
            self.stopping.set()

    def connect(self, address: str, epoch: int) -> RemoteLeader:
        """Makes the link to another node. A subclass may put another transport in its place."""
        return RemoteLeader(address, epoch, self.watcher, self.settings.max_message, peer_tls(self.settings))

    def _connect_for_reads(self, address: str) -> ShardNode:
        return ShardNode(address, self.watcher, self.settings.max_message, peer_tls(self.settings))

    def _start_fill(self, fetch: Fetch) -> Promise:
        return self.follower.fills.start(fetch)

    def _start_term(self, epoch: int) -> Term:
        return Term(
            self.settings,
            epoch,
            self.watcher,
            self.databases,
            self.cache,
            self.follower.forwarder,
            self.hooks,
        )

    def _start_relay(self) -> Relay:
        return Relay(self.settings, self._to_primaries, self.cache, self.replicas)
