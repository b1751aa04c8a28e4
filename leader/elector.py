"""Carries out the election's decisions, on a thread and connection that no request can use."""

import logging
import secrets
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from leader.election import Action, Candidate, decide
from leader.term import Term
from tao.background import Complaint, Lane
from tao.catalog import leases
from tao.catalog.view import Lease
from tao.catalog.watcher import CatalogWatcher
from tao.errors import TaoError
from tao.settings import Settings
from tao.storage.engines import Purpose

log = logging.getLogger(__name__)


class Elector:
    def __init__(
        self,
        settings: Settings,
        address: str,
        watcher: CatalogWatcher,
        start_term: Callable[[int], Term],
        announce: Callable[[Term | None], None],
    ) -> None:
        self.term: Term | None = None
        self.elections_won = 0
        self._shard = settings.shard
        self._lease_s = settings.lease_s
        self._lease_ms = int(settings.lease_s * 1000)
        self._address = address
        self._holder_id = secrets.token_hex(16)
        self._watcher = watcher
        self._start_term = start_term
        self._announce = announce
        self._epoch_at_start = watcher.view.leases[settings.shard].epoch
        self._renew_at = 0.0
        self._resigning = False
        self._last_reason = ""
        self._lane = Lane("lease")
        self._trouble = Complaint(log, f"the lease of shard {settings.shard}")
        watcher.on_change(self._view_changed)

    async def run(self) -> None:
        """Returns after `resign`, once the lease has been given up."""
        while not self._resigning:
            await self._attempt(self.step)
            await self._watcher.polled.wait(self._lease_s / 12)
        if self.term is not None:
            log.info("shard %s: handing over, because this node is stopping", self._shard)
            await self._attempt(partial(self._hand_over, self.term))
        self._lane.close()

    def resign(self) -> None:
        self._resigning = True
        self._watcher.polled.notify()

    async def step(self) -> None:
        term = self.term
        lease = self._watcher.view.leases.get(self._shard)
        action, reason = decide(self._candidate(), lease)
        if reason != self._last_reason:
            log.info("shard %s: %s, because %s", self._shard, action.name.lower().replace("_", " "), reason)
            self._last_reason = reason
        if term is None:
            if lease is not None and action is not Action.FOLLOW:
                await self._take(lease, if_expired=action is Action.TAKE_IF_EXPIRED)
        elif action is Action.STEP_DOWN:
            self._end(term)
        elif action is Action.HAND_OVER:
            await self._hand_over(term)
        elif monotonic() >= self._renew_at:
            await self._renew(term)

    def _candidate(self) -> Candidate:
        return Candidate(
            self._holder_id,
            self._address,
            self._lease_s,
            leading_epoch=None if self.term is None else self.term.epoch,
            fenced_out=self.term is not None and self.term.fenced_out,
            catalog_reachable_for_s=self._watcher.reachable_for_s,
            epoch_at_start=self._epoch_at_start,
        )

    async def _attempt(self, step: Callable[[], Awaitable[None]]) -> None:
        try:
            await step()
        except TaoError as error:
            # An error says nothing about who holds the lease, so a leader goes on, and tries again.
            self._trouble.failed(error)

    async def _take(self, lease: Lease, *, if_expired: bool) -> None:
        began = monotonic()
        claim = (self._holder_id, self._address, self._lease_ms)
        if await self._swap(lambda db: leases.take(db, lease, *claim, if_expired=if_expired)):
            self.elections_won += 1
            self.term = self._start_term(lease.epoch + 1)
            self._renewed(self.term, began)
            self._announce(self.term)
        self._watcher.hurry()

    async def _renew(self, term: Term) -> None:
        began = monotonic()
        if await self._swap(
            lambda db: leases.renew(db, self._shard, term.epoch, self._holder_id, self._lease_ms)
        ):
            self._renewed(term, began)
        else:
            log.warning("shard %s: step down, because the lease is no longer this node's", self._shard)
            self._end(term)

    def _renewed(self, term: Term, began: float) -> None:
        term.lease_until = began + self._lease_s
        self._renew_at = began + self._lease_s / 3

    async def _hand_over(self, term: Term) -> None:
        await term.drain(self._lease_s / 3)
        try:
            await self._swap(
                lambda db: leases.give_up(db, self._shard, term.epoch, self._holder_id, self._lease_ms)
            )
        finally:
            self._end(term)  # Only now: the end of the stream sends the followers to look at the lease.

    def _end(self, term: Term) -> None:
        self.term = None
        term.close()
        self._announce(None)
        self._watcher.hurry()

    async def _swap(self, change: Callable[[Connection], bool]) -> bool:
        swapped = await self._lane.run(self._watcher.catalog.run, Purpose.STATEMENT, change)
        self._trouble.recovered()
        return swapped

    def _view_changed(self) -> None:
        if self.term is not None:
            self.term.follow_layout()
