"""A node's plain counters as Prometheus metrics. All of the work is done when they are scraped."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from follower.api.call_stats import BOUNDS_S
from follower.server.listener import Listener
from tao.admin.health.states import HealthState, is_impaired
from tao.catalog.watcher import CatalogWatcher
from tao.messages.public import DatabaseHealth, NamespaceStats, NodeStats
from tao.settings import Settings
from tao.version import VERSION

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Of NodeStats' counters, those that can fall. Every other one is exported as a total.
_GAUGES = {
    "cache_bytes": "Bytes that the cache holds.",
    "cache_confirming": "1 while the versions of entries from the cache file are being checked.",
    "cache_entries": "Lists, objects and answers about long lists in the cache.",
    "certificates_refused": "1 while the TLS files have changed, and the node cannot use the new ones.",
    "connections": "Open connections, of clients and of other nodes.",
    "database_connections_as_leader": "The most that this node opens to each database while it leads.",
    "feed_log_bytes": "The data in the change feed's log, on the leader of slot 0.",
    "feed_oldest_change_seconds": "The age of the oldest change in that log, on the leader of slot 0.",
    "fit_to_lead": "0 while this node may be out of reach, or cannot use a database of its shard.",
    "map_version": "The version of the layout that this node has.",
    "queued_reads": "Misses that wait for a leader or a database.",
    "queued_writes": "Writes that wait for the database, on a leader.",
    "stuck_sessions": "Abandoned database sessions that a KILL has not ended.",
    "transactions_in_doubt": "Transactions that have had intents on this leader for over half a lease.",
}
_IN_DETAIL = ("calls", "stream_lag_ms")


class Metrics(Collector):
    def __init__(
        self, listener: Listener, watcher: CatalogWatcher, stats: Callable[[], NodeStats], settings: Settings
    ) -> None:
        self._listener = listener
        self._watcher = watcher
        self._stats = stats
        self._settings = settings
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> str:
        return generate_latest(self._registry).decode()

    def collect(self) -> Iterator[Metric]:
        yield from self._calls()
        yield from self._node(stats := self._stats())
        yield self._shards(stats)
        yield from _databases(stats.databases or [])
        yield from _namespaces(stats.namespaces or [])

    def _calls(self) -> Iterator[Metric]:
        stats, limiter = self._listener.stats, self._listener.limiter
        calls = CounterMetricFamily("tao_calls", "Calls answered.", labels=["call"])
        for name, count in sorted((Counter(stats.calls) + Counter(self._listener.hits.calls())).items()):
            calls.add_metric([name], count)
        errors = CounterMetricFamily("tao_call_errors", "Calls that failed whole.", labels=["call", "code"])
        for labels, count in sorted(stats.errors.items()):
            errors.add_metric(labels, count)
        seconds = HistogramMetricFamily(
            "tao_call_seconds", "From a whole request to its reply. Hits are sampled.", labels=["call"]
        )
        for name, latency in sorted(stats.latency.items()):
            buckets = list(zip([*map(repr, BOUNDS_S), "+Inf"], accumulate(latency.counts), strict=True))
            seconds.add_metric([name], buckets, latency.sum_s)
        dropped = CounterMetricFamily("tao_connections_dropped", "Closed by the node.", labels=["reason"])
        for reason, count in limiter.dropped.items():
            dropped.add_metric([reason], count)
        yield from (calls, errors, seconds, dropped)
        yield CounterMetricFamily("tao_slow_requests", "Calls that took over slow_request_s.", stats.slow)
        yield GaugeMetricFamily(
            "tao_buffered_bytes", "Half-sent requests and unread replies.", limiter.buffered
        )

    def _node(self, stats: NodeStats) -> Iterator[Metric]:
        counters, view = stats.counters, self._watcher.view
        for name, count in sorted(counters.items()):
            if name not in _GAUGES and name not in _IN_DETAIL:
                yield CounterMetricFamily(f"tao_{name}", f"{name.replace('_', ' ').capitalize()}.", count)
        lease = view.leases.get(stats.shard)
        gauges = [(name, meaning, float(counters.get(name, 0))) for name, meaning in _GAUGES.items()]
        gauges += [
            ("cache_capacity_bytes", "The cache_size setting.", self._settings.cache_size),
            (
                "catalog_up",
                "1 if the last read of the catalog worked.",
                self._watcher.failures.reason is None,
            ),
            (
                "cache_unconfirmed",
                "1 while the node cannot confirm that its cache is current.",
                stats.degraded,
            ),
            ("degraded", "1 while the cache is unconfirmed, or a database is not up.", is_impaired(stats)),
            ("leader", "1 if this node leads its shard.", stats.leader),
            ("lease_epoch", "Rises with each election in this node's shard.", lease.epoch if lease else 0),
            ("moves", "Moves in the cluster that have not finished.", len(view.layout.moves)),
            (
                "stream_lag_seconds",
                "How long the leader's changes take to be applied here.",
                counters["stream_lag_ms"] / 1000,
            ),
        ]
        for name, meaning, value in gauges:
            yield GaugeMetricFamily(f"tao_{name}", meaning, value)
        info = GaugeMetricFamily("tao_node_info", "Which node this is.", labels=["address", "shard"])
        info.add_metric([stats.address, stats.shard], 1)
        yield info
        build = GaugeMetricFamily("tao_build_info", "Which version this node runs.", labels=["version"])
        build.add_metric([VERSION], 1)
        yield build

    def _shards(self, stats: NodeStats) -> Metric:
        """Every node reports every shard, since a shard whose nodes are all dead cannot report itself."""
        view, is_current = self._watcher.view, self._watcher.failures.reason is None
        leads = stats.leader and self._settings.region is None
        family = GaugeMetricFamily(
            "tao_shard_has_leader",
            "1 if this node leads the shard, or sees its lease running.",
            labels=["shard"],
        )
        for name in sorted(view.leases):
            is_leased = is_current and view.leader_of(name) is not None
            family.add_metric([name], is_leased or (leads and name == stats.shard))
        return family


def _databases(found: list[DatabaseHealth]) -> Iterator[Metric]:
    of_replica = ["database", "region"]
    up = GaugeMetricFamily(
        "tao_database_up", "1 if it answers, is ours and is writable.", labels=["database"]
    )
    states = GaugeMetricFamily("tao_database_state", "Its state, as a label.", labels=["database", "state"])
    replica_up = GaugeMetricFamily("tao_replica_up", "1 if it answers as a replica.", labels=of_replica)
    replica_states = GaugeMetricFamily(
        "tao_replica_state", "Its state, as a label.", labels=[*of_replica, "state"]
    )
    lag = GaugeMetricFamily("tao_replica_lag_seconds", "Left out while it is unknown.", labels=of_replica)
    lost = GaugeMetricFamily(
        "tao_database_lost_commits_timestamp_seconds",
        "When a loss was found, in the last day.",
        labels=["database"],
    )
    for each in found:
        if each.lost_commits_ms is not None:
            lost.add_metric([each.database], each.lost_commits_ms / 1000)
        if not each.replica:
            up.add_metric([each.database], each.state == HealthState.UP)
            states.add_metric([each.database, each.state], 1)
            continue
        labels = [each.database, each.region or ""]
        replica_up.add_metric(labels, each.state in (HealthState.UP, HealthState.BEHIND))
        replica_states.add_metric([*labels, each.state], 1)
        if each.lag_ms is not None:
            lag.add_metric(labels, each.lag_ms / 1000)
    yield from (up, states, replica_up, replica_states, lag, lost)


def _namespaces(stats: list[NamespaceStats]) -> Iterator[Metric]:
    for name in stats[0].counters if stats else ():
        kind = GaugeMetricFamily if name in _GAUGES else CounterMetricFamily
        family = kind(f"tao_namespace_{name}", f"As tao_{name}, for each namespace.", labels=["namespace"])
        for each in stats:
            family.add_metric([each.name], each.counters[name])
        yield family
    quotas = GaugeMetricFamily("tao_namespace_cache_quota_bytes", "On this node.", labels=["namespace"])
    for each in stats:
        if each.cache_quota is not None:
            quotas.add_metric([each.name], each.cache_quota)
    if quotas.samples:
        yield quotas
