"""Tells when a lease has run out, by this node's monotonic clock alone. No I/O happens here.

A lease has run out once it has stayed unchanged for its period. But its holder cannot renew while the catalog
is locked or read-only. So this node must also have written to the lease's row after the renewal was overdue,
and the holder must then have had time to do the same.
"""

from math import inf

from tao.catalog.view import Lease

# In periods. A holder renews after a third, and tries again every twelfth.
RENEW_AFTER = 1 / 3
RETRY_AFTER = 1 / 12
_OVERDUE_AFTER = 1 / 2
_CHANCE_TO_RENEW = 1 / 6


class LeaseTimer:
    def __init__(self, own_period_s: float) -> None:
        self.has_run_out = False
        self.needs_write = False  # The renewal is overdue: try whether the row can be written.
        self._own_period_s = own_period_s
        self._state: object = None
        self._changed_at = self._read_at = -inf
        self._writable_at = inf

    def observe(self, lease: Lease, read_at: float) -> None:
        """`read_at` is when the read of the lease began."""
        period_s = lease.period_s or self._own_period_s
        if (state := (lease.holder, lease.epoch, lease.expires_ms)) != self._state:
            self._state, self._writable_at = state, inf
            self._changed_at = max(self._read_at, read_at - period_s * RETRY_AFTER)
        self._read_at = read_at
        self.needs_write = (
            self._writable_at == inf and read_at >= self._changed_at + period_s * _OVERDUE_AFTER
        )
        ends_at = max(self._changed_at + period_s, self._writable_at + period_s * _CHANCE_TO_RENEW)
        self.has_run_out = read_at >= ends_at

    def note_write(self, ended_at: float) -> None:
        self._writable_at, self.needs_write = ended_at, False

    def note_failed_write(self) -> None:
        """The holder cannot renew either, and needs another chance once it can."""
        self._writable_at, self.has_run_out = inf, False
