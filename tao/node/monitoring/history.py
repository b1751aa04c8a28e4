"""A node's last minutes, worked out from counters that it keeps anyway. No call does any work for it."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import NamedTuple

from follower.api.call_stats import BOUNDS_S
from follower.server.listener import Listener
from tao.messages.public import NodeStats

INTERVAL_S = 2.0
KEPT_S = 600
# An idle node answers these all the time, and would seem busy.
_HOUSEKEEPING = ("peerPull", "peerFeedPull", "peerHello", "getNodeStats")


class Totals(NamedTuple):
    at_s: float
    calls: int
    errors: int
    hits: int
    misses: int
    latencies: Sequence[int]  # Calls in each bucket of BOUNDS_S, and then beyond the last.


class Moment(NamedTuple):
    """None is where there was nothing to measure."""

    at_s: float
    calls_per_s: float
    errors_per_s: float
    median_s: float | None
    p99_s: float | None
    hit_rate: float | None
    stream_lag_s: float
    replica_lag_s: float | None  # Of the replica that is furthest behind.
    cache_fill: float


class RecentHistory:
    def __init__(self, cache_size: int) -> None:
        self.moments: deque[Moment] = deque(maxlen=int(KEPT_S / INTERVAL_S))
        self._cache_size = cache_size
        self._last: Totals | None = None

    async def run(self, listener: Listener, stats: Callable[[], NodeStats]) -> None:
        while True:
            now = stats()
            self.add(_totals(listener, now), now)
            await asyncio.sleep(INTERVAL_S)

    def add(self, totals: Totals, stats: NodeStats) -> None:
        last, self._last = self._last, totals
        if last is None:
            return
        took_s, hits = totals.at_s - last.at_s, totals.hits - last.hits
        reads = hits + totals.misses - last.misses
        latencies = [new - old for new, old in zip(totals.latencies, last.latencies, strict=True)]
        lags = [each.lag_ms / 1000 for each in stats.databases or () if each.lag_ms is not None]
        self.moments.append(
            Moment(
                at_s=totals.at_s,
                calls_per_s=(totals.calls - last.calls) / took_s,
                errors_per_s=(totals.errors - last.errors) / took_s,
                median_s=_quantile(latencies, 0.5),
                p99_s=_quantile(latencies, 0.99),
                hit_rate=hits / reads if reads > 0 else None,
                stream_lag_s=stats.counters["stream_lag_ms"] / 1000,
                replica_lag_s=max(lags, default=None),
                cache_fill=stats.counters["cache_bytes"] / max(1, self._cache_size),
            )
        )


def _totals(listener: Listener, stats: NodeStats) -> Totals:
    calls = listener.stats
    counts = (*calls.calls.items(), *listener.hits.calls().items())
    timed = [each.counts for name, each in calls.latency.items() if name not in _HOUSEKEEPING]
    return Totals(
        monotonic(),
        sum(count for name, count in counts if name not in _HOUSEKEEPING),
        sum(count for (name, _code), count in calls.errors.items() if name not in _HOUSEKEEPING),
        stats.counters["cache_hits"],
        stats.counters["cache_misses"],
        [sum(each[bucket] for each in timed) for bucket in range(len(BOUNDS_S) + 1)],
    )


def _quantile(counts: Sequence[int], share: float) -> float | None:
    """As Prometheus does it: evenly within a bucket, and no higher than the last bound."""
    if not (left := share * sum(counts)):
        return None
    for low, high, count in zip((0.0, *BOUNDS_S), BOUNDS_S, counts, strict=False):
        if count >= left:
            return low + (high - low) * left / count
        left -= count
    return BOUNDS_S[-1]
