"""Everything that one leader does in one database."""

import asyncio
import contextlib
from collections.abc import Sequence
from functools import partial
from time import monotonic

from leader.claims import Claims
from leader.committer import Committer
from leader.keeper import FenceKeeper
from leader.reader import Reader
from leader.recounts import Recounts
from leader.stream import ChangeStream
from tao.background import Lane, Tasks
from tao.errors import TaoError, Unavailable
from tao.limits import KIB
from tao.settings import Settings
from tao.storage import objects, scans
from tao.storage.connections import Connections
from tao.storage.database import Database
from tao.storage.purposes import Purpose
from tao.upstream import Write, is_recount
from tao.wire.messages import ObjectAction, ObjectWrite
from tao.wire.peer_messages import CommitReply, SlotScanReply, SlotScanRequest

_SWEEP_BATCH = 500
# A page is encoded and decoded at one go, on the event loop.
_MAX_SCAN_BYTES = 512 * KIB


class Store:
    def __init__(
        self, settings: Settings, database: Database, cluster_id: str, claims: Claims, stream: ChangeStream
    ) -> None:
        self.database = database
        self.claims = claims
        self._settings = settings
        self.write_lane = lane = Lane(f"write-{database.name}")
        self._writers = writers = Connections(database, Purpose.WRITE, 1)
        limits = settings.limits
        self.keeper = FenceKeeper(database, cluster_id, lane, writers, claims, stream, settings.lease_s)
        self.committer = Committer(
            database, writers, claims, stream, limits, settings.max_queued_writes, self.keeper.wake
        )
        self.reader = Reader(
            database, claims, settings.db_readers, settings.max_queued_reads, limits.max_message
        )
        self._recounts = Recounts(claims, self.reader, self.committer)
        self.tasks = Tasks()
        self.tasks.keep_running(self.keeper.run)
        self.tasks.keep_running(self._sweep_expired_objects)

    def close(self) -> None:
        self.claims.want([])
        self.tasks.cancel()
        self.write_lane.close()
        self._writers.close()
        self.reader.close()

    async def commit(self, writes: Sequence[Write], deadline: float) -> CommitReply:
        return await (self._recounts if any(map(is_recount, writes)) else self.committer).submit(
            writes, deadline
        )

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        token = self.claims.token(request.span.first_slot)
        if token is None:
            raise self.reader.not_readable(request.span.first_slot)
        max_bytes = min(_MAX_SCAN_BYTES, self._settings.max_message // 4)
        work = partial(scans.scan, request=request, token=token, max_bytes=max_bytes)
        try:
            return await asyncio.wait_for(self.reader.read_long(work, deadline), deadline - monotonic())
        except TimeoutError:
            raise Unavailable(f"database {self.database.name} did not answer in time") from None

    async def _sweep_expired_objects(self) -> None:
        """Readers already take them for absent. This only frees their rows."""
        interval_s = self._settings.sweep_interval_s
        while True:
            await asyncio.sleep(interval_s)
            with contextlib.suppress(TaoError):  # The keeper reports a database in trouble.
                while spans := self.claims.wanted_spans():
                    find = partial(objects.find_expired, spans=spans, limit=_SWEEP_BATCH)
                    ids = await self.reader.read_long(find, monotonic() + interval_s)
                    removals = [ObjectWrite(ObjectAction.REMOVE, id=each, if_version=0) for each in ids]
                    if not removals:
                        break
                    reply = await self.committer.submit(removals, monotonic() + interval_s)
                    if len(ids) < _SWEEP_BATCH or any(result.error for result in reply.objects):
                        break
