"""Keeps this leader's fences in one database raised, and finds out when they no longer are.

Probes use the committer's connections, and so keep one of them alive. Whenever a slot's sequence does not
follow on from the last one seen, all fences are raised again. Raising them compares every slot's sequence
with what this node has seen, and has every node recheck its cache.
"""

import asyncio
import logging
from functools import partial
from math import inf
from time import monotonic
from typing import Protocol

from sqlalchemy import Dialect

from leader.fencing.held_slots import HeldSlots
from leader.stream import ChangeStream
from tao.concurrency.background import FailureLog, Signal, Threads
from tao.messages.peer import Event, SlotSpan
from tao.model.errors import SetupError, TaoError, Unavailable
from tao.storage.connections.database import Database
from tao.storage.connections.pool import Connections
from tao.storage.connections.schema import require_schema
from tao.storage.rows.fences import (
    Fence,
    FenceOwner,
    follows_on,
    raise_fences,
    read_counters,
    select_fences,
    to_fences,
)
from tao.storage.rows.identity import Identity, select_identity, to_identity
from tao.storage.rows.promotion import record_lost_sequences
from tao.storage.statements.steps import Rows, Steps, select_groups

log = logging.getLogger(__name__)

_RETRY_S = 0.05
_MAX_PROBE_INTERVAL_S = 1.0
_COUNTERS_PER_READ = 2048


class FenceListener(Protocol):
    async def load_log(self, first: int, last: int) -> None:
        """Loads the log's rows that concern these slots and have not been loaded yet."""

    async def claim_in_feed(self, first: int, last: int, owner: FenceOwner) -> None:
        """Records which stream of the change feed gets these slots' changes from now on."""

    async def load_transactions(self, first: int, last: int) -> Event:
        """Loads the slots' intents. Returns what nodes must know of the slots before they are served."""

    def sequence_seen(self, slot: int) -> int:
        """The slot's last sequence that this node has heard of, from any leader."""

    def on_counters(self, counters: Rows) -> None:
        """Takes what `read_counters` gave for slots that are being raised."""

    def on_lost_writes(self) -> None:
        """The database was promoted or restored, or has lost commits."""


class FenceMonitor:
    def __init__(
        self,
        database: Database,
        cluster_id: str,
        threads: Threads,
        writers: Connections,
        held_slots: HeldSlots,
        stream: ChangeStream,
        listener: FenceListener,
        lease_s: float,
    ) -> None:
        self.confirmed_at = -inf  # When a look at a fence last showed that nobody else leads.
        self.raised_at = -inf  # When raising fences last showed the same.
        self.failures = FailureLog(log, f"the fences in database {database.name}")
        self._database = database
        self._cluster_id = cluster_id
        self._threads = threads
        self._writers = writers
        self._held_slots = held_slots
        self._stream = stream
        self._listener = listener
        self._interval_s = min(_MAX_PROBE_INTERVAL_S, lease_s / 3)
        self._incarnation: int | None = None
        self._wake = Signal()
        held_slots.on_released = self.wake

    @property
    def confirmed_until(self) -> float:
        return self.confirmed_at + 2 * self._interval_s

    def wake(self) -> None:
        self._wake.notify()

    async def run(self) -> None:
        while True:
            try:
                await self._probe()
                for span in self._held_slots.missing():
                    await self._raise(*span)
                self.failures.recovered()
            except (TaoError, SetupError) as error:
                self.failures.failed(error)
            await self._wake.wait(_RETRY_S if self._held_slots.missing() else self._interval_s)

    async def _probe(self) -> None:
        if self._incarnation is None:
            await self._threads.run(require_schema, self._database)
        began = monotonic()
        slot = self._held_slots.slot_to_probe()
        seen = None if slot is None else self._held_slots.sequences.get(slot)
        identity, fence = await self._writers.run(partial(_look, slot=slot))
        if identity is None or identity[:2] != (self._cluster_id, self._database.name):
            self._held_slots.release_all()
            raise SetupError(f"its URL leads to a database that is not this cluster's {self._database.name}")
        if self._incarnation not in (None, identity.incarnation):
            log.warning("database %s has a new incarnation: dropping what came from it", self._database.name)
            self._held_slots.release_all()
            self._listener.on_lost_writes()
            self._stream.publish(
                Event(dropped_slots=[SlotSpan(*span) for span in self._held_slots.wanted_spans()])
            )
        self._incarnation = identity.incarnation
        if slot is not None:
            if fence is None or fence.owner != self._held_slots.owner(slot):
                self._held_slots.refused(slot, fence)
            elif fence.admits(fence.owner) and not follows_on(fence.last_sequence, seen):
                self._held_slots.release_all()
            else:
                self.confirmed_at = began

    async def _raise(self, first: int, last: int, owner: FenceOwner) -> None:
        began = monotonic()
        raising = self._threads.run(self._database.write, lambda db: raise_fences(db, first, last, owner))
        # Most of the log is loaded while the fences are raised. The rest is loaded afterwards, once no other
        # leader can add to the log.
        try:
            await self._listener.load_log(first, last)
        except asyncio.CancelledError:
            raising.cancel()
            raise
        except TaoError:
            pass  # The log is loaded again below.
        counts = await raising
        if counts.get(owner) == last - first + 1:
            for start in range(first, last + 1, _COUNTERS_PER_READ):
                await self._check_history(start, min(last, start + _COUNTERS_PER_READ - 1))
            # Other leaders may have written these slots until the fences were raised.
            await self._listener.load_log(first, last)
            releases = self._held_slots.releases
            await self._listener.claim_in_feed(first, last, owner)
            self._stream.publish(await self._listener.load_transactions(first, last))
            if self._held_slots.releases != releases:
                return  # A break in the history has ended the stream that the claim names.
            self._held_slots.raised(first, last, owner)
            self.raised_at = max(self.raised_at, began)
        else:
            self._held_slots.outranked(owner, max(counts, default=owner))

    async def _check_history(self, first: int, last: int) -> None:
        """Raises Unavailable if the database has lost a commit that this node has seen."""
        own, heard = self._held_slots.sequences, self._listener.sequence_seen
        seen = {slot: each for slot in range(first, last + 1) if (each := max(own.get(slot, 0), heard(slot)))}
        counters = await self._writers.run(partial(read_counters, first=first, last=last, seen=seen))
        if counters is None:
            name = self._database.name
            await self._threads.run(
                self._database.write, partial(record_lost_sequences, name=name, seen=seen)
            )
            raise Unavailable(
                f"database {name} has lost commits"
            )  # The next probe finds its new incarnation.
        own.update({slot: sequence for slot, sequence, _ in counters})
        self._listener.on_counters(counters)


def _look(dialect: Dialect, slot: int | None) -> Steps[tuple[Identity | None, Fence | None]]:
    identity, fences = yield from select_groups(
        select_identity(dialect), [] if slot is None else select_fences(dialect, [slot])
    )
    return to_identity(identity), next(iter(to_fences(fences)[0].values()), None)
