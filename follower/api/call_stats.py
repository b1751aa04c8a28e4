"""Counts and times calls, in plain numbers, and logs the slow ones."""

import logging
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from time import monotonic
from typing import Any

from follower.access.rates import Bucket
from follower.activity.recent import Activity
from follower.activity.slow_log import describe_call
from tao.model.errors import TaoError

log = logging.getLogger("tao.slow")

# One in this many hits is timed, and stands for the rest. A prime, so that no cycle
# of calls keeps in step with it.
SAMPLE_EVERY = 251
BOUNDS_S = (25e-6, 100e-6, 250e-6, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)

_SLOW_LINES_PER_S = 10
# These wait for an event on purpose.
WAITING_CALLS = frozenset({"peerPull", "peerFeedPull", "watchChanges"})


class Latency:
    def __init__(self) -> None:
        self.counts = [0] * (len(BOUNDS_S) + 1)
        self.sum_s = 0.0

    def add(self, took_s: float, weight: int) -> None:
        self.counts[bisect_left(BOUNDS_S, took_s)] += weight
        self.sum_s += took_s * weight


class CallStats:
    """Counts and times every call but hits, which `Hits` counts."""

    def __init__(self, slow_s: float = float("inf")) -> None:
        self.calls: defaultdict[str, int] = defaultdict(int)
        self.errors: Counter[tuple[str, str]] = Counter()
        self.latency: defaultdict[str, Latency] = defaultdict(Latency)
        self.activity = Activity(monotonic())
        self.slow = 0
        self._slow_s = slow_s
        self._lines = Bucket("the slow-request log", _SLOW_LINES_PER_S)

    def record(self, method: str, took_s: float, error: BaseException | None) -> bool:
        """Records a call. True if it was slow, and should go to `log_slow`."""
        self.calls[method] += 1
        if error is not None:
            self.errors[method, _outcome(error)] += 1
        if method in WAITING_CALLS:
            return False
        latency = self.latency[method]
        latency.add(took_s, 1)
        if took_s < self._slow_s:
            return False
        self.slow += 1
        return self._lines.has_room()

    def log_slow(
        self,
        method: str,
        args: Any,
        missed: Sequence[bytes],
        took_s: float,
        error: BaseException | None,
        **caller: str,
    ) -> None:
        self._lines.left -= 1
        fields = {"call": method, "ms": round(took_s * 1000, 1), "outcome": _outcome(error), **caller}
        log.warning("slow request", extra={"fields": fields | describe_call(method, args, missed)})


def _outcome(error: BaseException | None) -> str:
    if error is None:
        return "OK"
    return error.code.name if isinstance(error, TaoError) else "INTERNAL"
