"""Keeps this leader's fences in one database raised, and finds out when they no longer are.

Its probes use the committer's connections, and so keep one alive.
"""

import logging
from functools import partial
from time import monotonic
from typing import Protocol

from sqlalchemy import Dialect

from leader.fencing.held_slots import HeldSlots
from leader.stream import ChangeStream
from tao.concurrency.background import FailureLog, Signal, Threads
from tao.messages.peer import Event, SlotSpan
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.connections.pool import Connections
from tao.storage.connections.schema import require_schema
from tao.storage.rows.fences import (
    Fence,
    FenceOwner,
    raise_fences,
    select_fences,
    to_fences,
)
from tao.storage.rows.identity import Identity, select_identity, to_identity
from tao.storage.statements.steps import Steps, select_groups

log = logging.getLogger(__name__)

_RETRY_S = 0.05
_MAX_PROBE_INTERVAL_S = 1.0


class FenceListener(Protocol):
    async def on_raising(self, first: int, last: int) -> None:
        """No other leader can write these slots any more. They are served once this returns."""

    async def on_raised(self, first: int, last: int) -> None: ...

    def on_lost_writes(self) -> None:
        """The database was promoted or restored."""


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
        self.confirmed_until = 0.0  # Until then, a recent look at a fence says that nobody else leads.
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

    def wake(self) -> None:
        self._wake.notify()

    async def run(self) -> None:
        while True:
            try:
                await self._probe()
                for span in (raised := self._held_slots.missing()):
                    await self._raise(*span)
                for first, last, _owner in raised:
                    await self._listener.on_raised(first, last)
                self.failures.recovered()
            except (TaoError, SetupError) as error:
                self.failures.failed(error)
            await self._wake.wait(_RETRY_S if self._held_slots.missing() else self._interval_s)

    async def _probe(self) -> None:
        if self._incarnation is None:
            await self._threads.run(require_schema, self._database)
        began = monotonic()
        slot = self._held_slots.any_held()
        identity, fence = await self._writers.run(partial(_look, slot=slot))
        if identity is None or identity[:2] != (self._cluster_id, self._database.name):
            self._held_slots.release_all()
            raise SetupError(f"its URL leads to a database that is not this cluster's {self._database.name}")
        if self._incarnation not in (None, identity.incarnation):
            log.warning(
                "database %s was promoted or restored: dropping what came from it", self._database.name
            )
            self._held_slots.release_all()
            self._listener.on_lost_writes()
            self._stream.publish(
                Event(dropped_slots=[SlotSpan(*span) for span in self._held_slots.wanted_spans()])
            )
        self._incarnation = identity.incarnation
        if slot is not None:
            if fence is not None and fence.owner == self._held_slots.owner(slot):
                self.confirmed_until = began + 2 * self._interval_s
            else:
                self._held_slots.refused(slot, fence)

    async def _raise(self, first: int, last: int, owner: FenceOwner) -> None:
        counts = await self._threads.run(
            self._database.write, lambda db: raise_fences(db, first, last, owner)
        )
        if counts.get(owner) == last - first + 1:
            # Others may have written these slots while they were not ours.
            await self._listener.on_raising(first, last)
            self._stream.publish(Event(doubted_slots=[SlotSpan(first, last)]))
            self._held_slots.raised(first, last, owner)
        else:
            self._held_slots.outranked(owner, max(counts, default=owner))


def _look(dialect: Dialect, slot: int | None) -> Steps[tuple[Identity | None, Fence | None]]:
    identity, fences = yield from select_groups(
        select_identity(dialect), [] if slot is None else select_fences(dialect, [slot])
    )
    return to_identity(identity), next(iter(to_fences(fences)[0].values()), None)
