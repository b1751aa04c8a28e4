"""When a node that others may be unable to reach leaves the lease to them. No I/O happens here.

Only a leader can be sure: its followers, of any release, ask for its stream at once.
"""

from collections.abc import Sequence

from tao.catalog.view import Lease

_HEAD_START = 1 / 3  # In periods. The others look at the lease four times meanwhile.
_REMEMBERED = 200


class GivingWay:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._open: tuple[int, str | None] | None = None  # The epoch and holder of a lease that can be taken.
        self._open_since = 0.0
        self._unreached_since: float | None = None
        self._asked_at = 0.0
        self._gave_way_at: list[float] = []

    def has_let_others_try(self, lease: Lease, now: float) -> bool:
        """Asked by a node with a fault in its address, each time that it could take this lease."""
        if self._open != (lease.epoch, lease.holder):
            self._open, self._open_since = (lease.epoch, lease.holder), now
        return now >= self._open_since + self._period_s * _HEAD_START

    def begin_term(self) -> None:
        self._unreached_since = None

    def choose_successor(
        self, others: Sequence[str], now: float, *, is_followed: bool, has_fault: bool
    ) -> str | None:
        """None, if this leader stays. One node that does not follow is no proof: the fault may be its own."""
        if is_followed or len(others) < (1 if has_fault else 2):
            self._unreached_since = None
            return None
        # While this node stalled, the others had no chance to reach it.
        if self._unreached_since is None or now - self._asked_at > self._period_s / 2:
            self._unreached_since = now
        self._asked_at = now
        self._gave_way_at = [at for at in self._gave_way_at if at > now - self._period_s * _REMEMBERED]
        times = len(self._gave_way_at)
        # If no node can reach any other, the lease must not go round for ever at full speed.
        if now < self._unreached_since + self._period_s * 2**times:
            return None
        self._unreached_since = None
        self._gave_way_at.append(now)
        return others[times % len(others)]
