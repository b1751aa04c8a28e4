"""Reads one database for a leader, but only the slots whose fences it holds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection

from leader.fencing.held_slots import HeldSlots
from leader.reads.database_reader import DatabaseReader
from tao.concurrency.promises import Promise, promise_of
from tao.messages.peer import Fetch, Snapshot
from tao.model.errors import NotMine, TaoError
from tao.model.fetches import FILL_CRASHED, UNKNOWN_SEQUENCE, is_long
from tao.model.keys import slot_of_key
from tao.storage.connections.database import Database
from tao.storage.reads.snapshots import read_at_once, read_with_large_data
from tao.storage.rows.fences import Fenced, FenceOwner, read_fences


class SlotReader(DatabaseReader):
    def __init__(self, database: Database, held_slots: HeldSlots, readers: int, max_bytes: int) -> None:
        super().__init__(database, readers)
        self.fills = 0
        self._held_slots = held_slots
        self._max_bytes = max_bytes

    def start_fetch(self, fetches: list[Fetch], deadline: float) -> Promise:
        """One batch. A long fetch comes alone."""
        return promise_of(self._fetch(fetches, deadline), [FILL_CRASHED] * len(fetches))

    async def _fetch(self, fetches: list[Fetch], deadline: float) -> list[Snapshot | TaoError]:
        owners: dict[int, FenceOwner] = {}
        allowed, refused = [], {}
        for index, fetch in enumerate(fetches):
            if (owner := self._held_slots.settled_owner(slot := slot_of_key(fetch.key))) is None:
                refused[index] = self.not_readable(slot)
            else:
                owners[slot] = owner
                allowed.append(fetch)
        self.fills += len(allowed)
        read: list[Snapshot | TaoError | None] = [None] * len(allowed)
        if allowed and not is_long(allowed[0]):
            try:
                read = await self.statements.run(partial(read_at_once, fetches=allowed, owners=owners))
            except TaoError as error:
                return [error] * len(fetches)
        results: list[Any] = read
        if rest := [index for index, result in enumerate(read) if result is None]:
            later = await self._read_in_transaction([allowed[index] for index in rest], owners, deadline)
            for index, result in zip(rest, later, strict=True):
                results[index] = result
        for result in results:
            if isinstance(result, Fenced):
                self._held_slots.refused(result.slot, result.fence)
        for index, refusal in refused.items():
            results.insert(index, refusal)
        return results

    async def sequences(self, slots: range, deadline: float) -> list[int]:
        owners = {slot: owner for slot in slots if (owner := self._held_slots.settled_owner(slot))}

        def read(connection: Connection) -> dict[int, int]:
            fences = read_fences(connection, owners)
            return {slot: fence.last_sequence for slot, fence in fences.items() if fence.admits(owners[slot])}

        found = await self.read_long(read, deadline) if owners else {}
        return [found.get(slot, UNKNOWN_SEQUENCE) for slot in slots]

    def not_readable(self, slot: int) -> NotMine:
        name = self.database.name
        if slot in self._held_slots.unsettled:
            return NotMine(f"database {name} has yet to say how a commit in slot {slot} ended")
        return NotMine(f"the leader has yet to raise the fence of slot {slot} in database {name}")

    async def _read_in_transaction(
        self, fetches: list[Fetch], owners: dict[int, FenceOwner], deadline: float
    ) -> Sequence[Snapshot | TaoError]:
        script = partial(read_with_large_data, fetches=fetches, owners=owners, max_bytes=self._max_bytes)
        try:
            return await (
                self.run_long(script, deadline) if is_long(fetches[0]) else self.transactions.run(script)
            )
        except TaoError as error:
            return [error] * len(fetches)
