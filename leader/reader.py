"""A leader's reads of one database: only of slots whose fences it holds."""

from functools import partial

from sqlalchemy import Connection

from leader.claims import Claims
from leader.read_queue import ReadQueue, Result
from leader.region.floors import UNKNOWN
from tao.errors import NotMine
from tao.keys import slot_of_key
from tao.storage.database import Database
from tao.storage.fences import read_fences
from tao.storage.snapshots import Fenced, fit_one_statement, read_at_once, read_snapshots
from tao.wire.peer_messages import Fetch


class Reader(ReadQueue):
    def __init__(
        self, database: Database, claims: Claims, readers: int, max_queued: int, max_bytes: int
    ) -> None:
        super().__init__(database, readers, max_queued, max_bytes)
        self._claims = claims

    async def sequences(self, slots: range, deadline: float) -> list[int]:
        tokens = {slot: token for slot in slots if (token := self._claims.readable_token(slot))}

        def read(connection: Connection) -> dict[int, int]:
            fences, _now_ms = read_fences(connection, tokens, lock=False)
            return {slot: fence.last_sequence for slot, fence in fences.items() if fence.admits(tokens[slot])}

        found = await self.read_long(read, deadline) if tokens else {}
        return [found.get(slot, UNKNOWN) for slot in slots]

    def not_readable(self, slot: int) -> NotMine:
        if slot in self._claims.unsettled:
            return NotMine(f"database {self._database.name} has yet to say how a commit in slot {slot} ended")
        return NotMine(
            f"the leader has yet to raise the fence of slot {slot} in database {self._database.name}"
        )

    async def _read(self, fetches: list[Fetch], long_start_by: float | None = None) -> list[Result]:
        slots = [slot_of_key(fetch.key) for fetch in fetches]
        tokens = {slot: token for slot in slots if (token := self._claims.readable_token(slot)) is not None}
        allowed = [fetch for fetch, slot in zip(fetches, slots, strict=True) if slot in tokens]
        work = partial(read_snapshots, fetches=allowed, tokens=tokens, max_bytes=self._max_bytes)
        glance = partial(read_at_once, fetches=allowed, tokens=tokens) if fit_one_statement(allowed) else None
        read = await self._run(work, len(allowed), long_start_by, glance)
        for result in read:
            if isinstance(result, Fenced):
                self._claims.refused(result.slot, result.fence)
        results = iter(read)
        return [next(results) if slot in tokens else self.not_readable(slot) for slot in slots]
