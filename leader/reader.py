"""A leader's reads of one database: only of slots whose fences it holds."""

from functools import partial

from sqlalchemy import Connection

from leader.claims import Claims
from leader.read_queue import ReadQueue, Result
from leader.region.floors import UNKNOWN
from tao.errors import NotMine
from tao.keys import slot_of_key
from tao.storage.connections import Connections
from tao.storage.database import Database
from tao.storage.fences import Token, read_fences
from tao.storage.purposes import Purpose
from tao.storage.snapshots import Fenced, read_at_once, read_snapshots
from tao.wire.peer_messages import Fetch


class Reader(ReadQueue):
    def __init__(
        self, database: Database, claims: Claims, readers: int, max_queued: int, max_bytes: int
    ) -> None:
        super().__init__(database, readers, max_queued, max_bytes)
        self._claims = claims
        self._single_statements = Connections(database, Purpose.GLANCE, readers)

    def close(self) -> None:
        super().close()
        self._single_statements.close()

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
        read = (
            await self._run(self._read_allowed(allowed, tokens, long_start_by), len(allowed))
            if allowed
            else []
        )
        for result in read:
            if isinstance(result, Fenced):
                self._claims.refused(result.slot, result.fence)
        results = iter(read)
        return [next(results) if slot in tokens else self.not_readable(slot) for slot in slots]

    async def _read_allowed(
        self, fetches: list[Fetch], tokens: dict[int, Token], long_start_by: float | None
    ) -> list[Result]:
        results: list[Result | None] = [None] * len(fetches)
        if long_start_by is None:
            results = await self._single_statements.run(partial(read_at_once, fetches=fetches, tokens=tokens))
        rest = [fetch for fetch, result in zip(fetches, results, strict=True) if result is None]
        script = partial(read_snapshots, fetches=rest, tokens=tokens, max_bytes=self._max_bytes)
        later = iter(await self._in_transaction(script, long_start_by) if rest else ())
        return [next(later) if result is None else result for result in results]
