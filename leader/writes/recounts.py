"""Recounting lists without holding up other writes.

Counting a long list is slow, so it happens in a snapshot, outside the write batch. The batch then corrects
the count by the difference that was found. Writes made meanwhile do not alter that difference, because they
change the count and the rows together. Two recounts of one list would both correct the same error, so they
take turns.
"""

from collections.abc import Mapping
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from leader.fencing.held_slots import HeldSlots
from leader.reads.reader import SlotReader
from leader.writes.write_queue import WriteQueue
from tao.concurrency.background import Turns, result_of
from tao.model.errors import NotMine, Unavailable
from tao.routing.actions import RECOUNT
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome
from tao.storage.rows import edges
from tao.storage.rows.fences import Fenced, FenceOwner, read_fences

# A recount outlives its caller's deadline, or a very long list could never be recounted. It changes no edge.
_COMMIT_WITHIN_S = 30


class Recounts:
    def __init__(self, held_slots: HeldSlots, reader: SlotReader, writes: WriteQueue) -> None:
        self._held_slots = held_slots
        self._reader = reader
        self._writes = writes
        self._turns = Turns()

    async def submit(self, operations: list[Operation]) -> list[Outcome]:
        """Some of the operations are recounts."""
        recounts = [each for each in operations if each.action == RECOUNT]
        keys, deadline = {each.key() for each in recounts}, max(each.deadline for each in recounts)
        async with self._turns.take(keys, deadline) as has_turn:
            if not has_turn:
                raise Unavailable("another recount of the list is still under way")
            owners = self._held_slots.settled_owners(each.slot for each in recounts)
            for each in recounts:
                if each.slot not in owners:
                    raise self._reader.not_readable(each.slot)
            errors = await self._reader.read_long(partial(_count_errors, keys=keys, owners=owners), deadline)
            if self._held_slots.settled_owners(owners) != owners:
                raise NotMine("the list's slot moved during the recount")
            for each in recounts:
                each.found, each.deadline = errors.pop(each.key(), 0), monotonic() + _COMMIT_WITHIN_S
            outcomes: list[Outcome] = await result_of(self._writes.submit(operations))
            return outcomes


def _count_errors(
    connection: Connection, keys: set[bytes], owners: Mapping[int, FenceOwner]
) -> dict[bytes, int]:
    fences = read_fences(connection, owners)
    for slot, owner in owners.items():
        if slot not in fences or not fences[slot].admits(owner):
            raise Fenced(slot, fences.get(slot))
    heads = edges.read_heads(connection, keys)
    return {key: edges.count_visible(connection, key) - heads.get(key, edges.Head()).count for key in keys}
