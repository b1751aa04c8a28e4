"""Renews a lease from a thread, so that a busy event loop does not lose it."""

import threading
from collections.abc import Callable
from time import monotonic

from leader.election.lease_timer import RENEW_AFTER, RETRY_AFTER
from tao.concurrency.background import FailureLog
from tao.model.errors import TaoError

# In periods. A loop that is silent for longer is taken to be stuck, and another node should lead.
_MAX_SILENCE = 3


class Renewal:
    def __init__(
        self,
        period_s: float,
        renew: Callable[[], bool],
        on_renewed: Callable[[float], None],
        failures: FailureLog,
    ) -> None:
        """`on_renewed` is called on the thread, with the time at which the renewal was sent."""
        self.loop_ran_at = monotonic()
        self._period_s = period_s
        self._renew = renew
        self._on_renewed = on_renewed
        self._failures = failures
        self._stop = threading.Event()

    def stop(self) -> None:
        self._stop.set()

    def run(self) -> None:
        """Blocks until it is stopped, or the lease is no longer this node's."""
        due_at = monotonic() + self._period_s * RENEW_AFTER
        while not self._stop.wait(due_at - monotonic()):
            began = monotonic()
            due_at = began + self._period_s * RETRY_AFTER
            if began - self.loop_ran_at > self._period_s * _MAX_SILENCE:
                continue
            try:
                if not self._renew():
                    return
            except TaoError as error:  # That says nothing about who holds the lease.
                self._failures.failed(error)
            else:
                self._failures.recovered()
                self._on_renewed(began)
                due_at = began + self._period_s * RENEW_AFTER
