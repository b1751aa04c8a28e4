"""Letting open transactions end before rows that they may have half written are compared."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from tao.admin.check.findings import Report
from tao.admin.check.options import CheckOptions
from tao.admin.declarations.phases import wait_for_transactions
from tao.admin.session import AdminSession

K = TypeVar("K")
V = TypeVar("V")

_SKIPPED = "rows that a transaction in doubt may be changing: see `tao status`"


class OpenTransactions:
    def __init__(self, session: AdminSession, options: CheckOptions, report: Report) -> None:
        self._session = session
        self._timeout_s = options.failover_wait_s
        self._report = report
        self._stuck: set[int] = set()  # The slots that have been waited for in vain.

    async def wait(self, suspects: Mapping[K, V], slots: Mapping[K, Collection[int]]) -> dict[K, V]:
        """Returns the suspects in whose slots every transaction that is open now has ended."""
        if wanted := {slot for key in suspects for slot in slots[key]} - self._stuck:
            self._stuck |= await wait_for_transactions(self._session, self._timeout_s, wanted)
        if self._stuck and _SKIPPED not in self._report.skipped:
            self._report.skipped.append(_SKIPPED)
        return {key: value for key, value in suspects.items() if self._stuck.isdisjoint(slots[key])}
