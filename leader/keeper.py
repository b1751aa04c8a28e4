"""Keeps this leader's fences in one database raised, and finds out when they no longer are.

Its probes use the committer's connections, and so keep one alive.
"""

import logging
from functools import partial
from time import monotonic

from sqlalchemy import Dialect

from leader.claims import Claims
from leader.stream import ChangeStream
from tao.background import Complaint, Lane, Signal
from tao.errors import SetupError, TaoError
from tao.storage.connections import Connections
from tao.storage.database import Database
from tao.storage.fences import Fence, Token, raise_fences, read_fences, select_fences, to_fences
from tao.storage.identity import Identity, select_identity, to_identity
from tao.storage.schema import require_current_schema
from tao.storage.steps import Steps, select_groups
from tao.wire.peer_messages import Event, SlotSpan

log = logging.getLogger(__name__)

_RETRY_S = 0.05
_MAX_PROBE_INTERVAL_S = 1.0


class FenceKeeper:
    def __init__(
        self,
        database: Database,
        cluster_id: str,
        lane: Lane,
        writers: Connections,
        claims: Claims,
        stream: ChangeStream,
        lease_s: float,
    ) -> None:
        self.confirmed_until = 0.0  # Until then, a recent look at a fence says that nobody else leads.
        self.trouble = Complaint(log, f"the fences in database {database.name}")
        self._database = database
        self._cluster_id = cluster_id
        self._lane = lane
        self._writers = writers
        self._claims = claims
        self._stream = stream
        self._interval_s = min(_MAX_PROBE_INTERVAL_S, lease_s / 3)
        self._incarnation: int | None = None
        self._wake = Signal()

    def wake(self) -> None:
        self._wake.notify()

    async def run(self) -> None:
        while True:
            try:
                await self._probe()
                await self._settle()
                for span in self._claims.missing():
                    await self._raise(*span)
                self.trouble.recovered()
            except (TaoError, SetupError) as error:
                self.trouble.failed(error)
            unfinished = self._claims.unsettled or self._claims.missing()
            await self._wake.wait(_RETRY_S if unfinished else self._interval_s)

    async def _probe(self) -> None:
        if self._incarnation is None:
            await self._lane.run(require_current_schema, self._database)
        began = monotonic()
        slot = self._claims.any_held()
        identity, fence = await self._writers.run(partial(_look, slot=slot))
        if identity is None or identity[:2] != (self._cluster_id, self._database.name):
            self._claims.release_all()
            raise SetupError(f"its URL leads to a database that is not this cluster's {self._database.name}")
        if self._incarnation not in (None, identity.incarnation):
            log.warning(
                "database %s was promoted or restored: dropping what came from it", self._database.name
            )
            self._claims.release_all()
            self._stream.publish(
                Event(dropped_slots=[SlotSpan(*span) for span in self._claims.wanted_spans()])
            )
        self._incarnation = identity.incarnation
        if slot is not None:
            if fence is not None and fence.token == self._claims.token(slot):
                self.confirmed_until = began + 2 * self._interval_s
            else:
                self._claims.refused(slot, fence)

    async def _settle(self) -> None:
        """Locking the fences waits out a transaction whose COMMIT may still be on its way."""
        if unsettled := dict(self._claims.unsettled):
            await self._lane.run(self._database.write, partial(read_fences, slots=unsettled, lock=True))
            self._claims.settled(unsettled)

    async def _raise(self, first: int, last: int, token: Token) -> None:
        counts = await self._lane.run(self._database.write, lambda db: raise_fences(db, first, last, token))
        if counts.get(token) == last - first + 1:
            # Others may have written these slots while they were not ours.
            self._stream.publish(Event(doubted_slots=[SlotSpan(first, last)]))
            self._claims.raised(first, last, token)
        else:
            self._claims.outranked(token, max(counts, default=token))


def _look(dialect: Dialect, slot: int | None) -> Steps[tuple[Identity | None, Fence | None]]:
    identity, fences = yield from select_groups(
        select_identity(dialect), [] if slot is None else select_fences(dialect, [slot])
    )
    return to_identity(identity), next(iter(to_fences(fences)[0].values()), None)
