"""Carries out the election's decisions, on a thread and a connection that no request can use."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from leader.election.decisions import Action, Candidate, ElectionStep, decide
from leader.election.giving_way import GivingWay
from leader.election.lease_timer import RETRY_AFTER, LeaseTimer
from leader.election.renewal import Renewal
from leader.term import Term
from tao.catalog import leases
from tao.catalog.view import Lease
from tao.concurrency.background import FailureLog, Threads
from tao.model.errors import TaoError
from tao.routing.router import Router
from tao.settings import Settings
from tao.storage.connections.database import READ_ONLY, DatabaseUnavailable
from tao.storage.connections.engines import Purpose

log = logging.getLogger(__name__)

# A live leader whose connection was closed has this long to take its lock again.
_RECONNECT_S = 0.1


class Elector:
    def __init__(
        self,
        settings: Settings,
        router: Router,
        start_term: Callable[[int], Term],
        announce: Callable[[Term | None], None],
        address_fault: Callable[[], str | None],
        fault: Callable[[], str | None],
    ) -> None:
        """`fault` says why this node is unfit to lead. `address_fault` says so only if the address is why."""
        self.term: Term | None = None
        self.elections_won = 0
        self._shard = settings.shard
        self._lease_s = settings.lease_s
        self._lease_ms = int(settings.lease_s * 1000)
        self._address = router.address
        self._holder_id = leases.new_holder_id(self._lease_ms)
        self._router = router
        self._watcher = watcher = router.watcher
        self._start_term = start_term
        self._announce = announce
        self._address_fault = address_fault
        self._fault = fault
        self._giving_way = GivingWay(settings.lease_s)
        self._epoch_at_start = watcher.view.leases[settings.shard].epoch
        self._timer = LeaseTimer(settings.lease_s)
        self._session_seen: tuple[str | None, float] = (None, 0.0)  # A holder, and when it had a session.
        self._renewal: Renewal | None = None
        self._renewing: asyncio.Future[None] | None = None
        self._resigning = False
        self._last_decision: ElectionStep | None = None
        self._threads = Threads("lease")
        self._failures = FailureLog(log, f"electing the leader of shard {settings.shard}")
        watcher.on_change(self._view_changed)

    async def run(self) -> None:
        """Returns after `resign`, once the lease has been given up."""
        try:
            while not self._resigning:
                await self._attempt(self.step)
                await self._watcher.polled.wait(self._lease_s * RETRY_AFTER)
            if self.term is not None:
                self._report(
                    ElectionStep(Action.HAND_OVER if self._others() else Action.STEP_DOWN, "it is stopping")
                )
                await self._attempt(partial(self._hand_over, self.term))
        finally:
            self._stop_renewing()
            self._threads.close()

    def resign(self) -> None:
        self._resigning = True
        self._watcher.polled.notify()

    async def step(self) -> None:
        term, watcher = self.term, self._watcher
        if (lease := watcher.view.leases.get(self._shard)) is not None:
            self._timer.observe(lease, watcher.view_read_at or monotonic())
            if term is None and lease.holder != self._holder_id and self._timer.needs_write:
                await self._attempt(partial(self._try_writing, lease))
        action, reason = decide(await self._candidate(lease), lease)
        if term is None and lease is not None and action is not Action.FOLLOW and self._holds_back(lease):
            action, reason = Action.FOLLOW, f"another may do better: {self._fault()}"
        self._report(ElectionStep(action, reason))
        if term is None:
            if lease is not None and action is not Action.FOLLOW:
                await self._take(lease, if_not_renewed=action is Action.TAKE_IF_NOT_RENEWED)
        elif action is Action.STEP_DOWN:
            self._end(term)
        elif action is Action.HAND_OVER:
            await self._hand_over(term)
        elif self._renewing is not None and self._renewing.done():
            self._renewing.result()
            self._report(
                ElectionStep(Action.STEP_DOWN, "the database no longer names it as such"), logging.WARNING
            )
            self._end(term)
        elif self._renewal is not None:
            self._renewal.loop_ran_at = monotonic()
            await self._give_way_if_unreached(term)

    def _report(self, decision: ElectionStep, level: int = logging.INFO) -> None:
        if decision != self._last_decision:
            log.log(level, "shard %s: %s", self._shard, decision.sentence)
            self._last_decision = decision

    def _holds_back(self, lease: Lease) -> bool:
        if self._fault() is None or lease.holder == self._holder_id or lease.successor == self._address:
            return False
        has_rivals = any(address != lease.address for address in self._others())
        return has_rivals and not self._giving_way.has_let_others_try(lease, monotonic())

    async def _give_way_if_unreached(self, term: Term) -> None:
        successor = self._giving_way.choose_successor(
            self._others(), monotonic(), is_followed=term.is_followed, has_fault=bool(self._address_fault())
        )
        if successor is not None:
            await self.give_way(successor, "no other node can reach it")

    async def give_way(self, successor: str, reason: str) -> None:
        lease = self._watcher.view.leases.get(self._shard)
        if self.term is None or lease is None or lease.epoch != self.term.epoch:
            return
        log.warning(
            "shard %s: this node is giving way to %s as the leader, because %s",
            self._shard,
            successor,
            reason,
        )
        name = partial(leases.name_successor, seen=lease, address=successor)
        # The lease's own thread is busy renewing.
        await asyncio.to_thread(self._watcher.catalog.run, Purpose.STATEMENT, name)
        self._watcher.poll_soon()

    def _others(self) -> list[str]:
        nodes = self._watcher.view.nodes_of(self._shard)
        return [node.address for node in nodes if node.address != self._address]

    async def _try_writing(self, lease: Lease) -> None:
        await self._run(lambda db: leases.touch(db, lease))
        self._timer.note_write(monotonic())

    async def _candidate(self, lease: Lease | None) -> Candidate:
        is_unreachable = has_ended = False
        if self.term is None and lease is not None and lease.holder:
            is_unreachable = self._router.cannot_reach(lease)
            has_ended = await self._has_session_ended(lease.holder, is_unreachable)
        return Candidate(
            self._holder_id,
            self._address,
            self._lease_s,
            leading_epoch=None if self.term is None else self.term.epoch,
            fenced_out=self.term is not None and self.term.fenced_out,
            catalog_reachable_for_s=self._watcher.reachable_for_s,
            # The holder is known to be gone only if this node really has its address.
            epoch_at_start=None if self._address_fault() else self._epoch_at_start,
            lease_ran_out=self._timer.has_run_out,
            holder_is_unreachable=is_unreachable,
            holder_session_ended=has_ended,
        )

    async def _has_session_ended(self, holder: str, is_unreachable: bool) -> bool:
        """Only a session that was seen counts, and not across an outage, which may have ended them all."""
        seen, seen_at = self._session_seen
        was_seen = seen == holder and seen_at >= self._watcher.reachable_since
        if (was_seen and not is_unreachable) or self._watcher.failures.reason is not None:
            return False
        asked_at = monotonic()
        try:
            for pause_s in (0, _RECONNECT_S) if was_seen else (0,):
                await asyncio.sleep(pause_s)
                if await self._run(lambda db: leases.has_session(db, holder)):
                    self._session_seen = holder, asked_at
                    return False
        except TaoError:  # The lease can still run out.
            return False
        return was_seen

    async def _attempt(self, step: Callable[[], Awaitable[None]]) -> None:
        try:
            await step()
        except TaoError as error:
            self._failures.failed(error)

    async def _take(self, lease: Lease, *, if_not_renewed: bool) -> None:
        began = monotonic()
        claim = (self._holder_id, self._address, self._lease_ms)

        def take(connection: Connection) -> bool:
            self._open_session(connection)
            return leases.take(connection, lease, *claim, if_not_renewed=if_not_renewed)

        try:
            is_taken = await self._run(take)
        except TaoError:
            self._timer.note_failed_write()
            raise
        if is_taken:
            self.elections_won += 1
            self._giving_way.begin_term()
            self.term = term = self._start_term(lease.epoch + 1)
            self._renewed(term, began)
            renew, on_renewed = partial(self._renew, term.epoch), partial(self._renewed, term)
            self._renewal = Renewal(self._lease_s, renew, on_renewed, self._failures)
            self._renewing = asyncio.ensure_future(self._threads.run(self._renewal.run))
            self._announce(term)
        self._watcher.poll_soon()

    def _renew(self, epoch: int) -> bool:
        def renew(connection: Connection) -> bool:
            self._open_session(connection)
            return leases.renew(connection, self._shard, epoch, self._holder_id, self._lease_ms)

        try:
            return self._watcher.catalog.run(Purpose.LEASE, renew)
        except DatabaseUnavailable as error:
            if error.error_number in READ_ONLY:  # The error closed the connection, and ended the session.
                self._watcher.catalog.run(Purpose.LEASE, self._open_session)
            raise

    def _open_session(self, connection: Connection) -> None:
        try:
            leases.open_session(connection, self._holder_id)
        except DBAPIError as error:  # A server without named locks only makes failover slower.
            if error.connection_invalidated:
                raise

    def _renewed(self, term: Term, began: float) -> None:
        # Another node may date the renewal this much too early.
        term.lease_until = began + self._lease_s * (1 - RETRY_AFTER)
        term.renewed_at = began

    def _stop_renewing(self) -> None:
        if self._renewal is not None:
            self._renewal.stop()
        self._renewal = self._renewing = None

    async def _hand_over(self, term: Term) -> None:
        await term.drain(self._lease_s / 3)
        self._stop_renewing()
        try:
            await self._run(
                lambda db: leases.give_up(db, self._shard, term.epoch, self._holder_id, self._lease_ms)
            )
        finally:
            self._end(term)  # Only now: the end of the stream sends the followers to look at the lease.

    def _end(self, term: Term) -> None:
        self._stop_renewing()
        self.term = None
        term.close()
        self._announce(None)
        self._watcher.poll_soon()

    async def _run(self, work: Callable[[Connection], bool]) -> bool:
        result = await self._threads.run(self._watcher.catalog.run, Purpose.LEASE, work)
        self._failures.recovered()
        return result

    def _view_changed(self) -> None:
        if self.term is not None:
            self.term.follow_layout()
