"""Recounting lists without holding up other writes.

Counting a long list is slow, so it happens in a snapshot, outside the write batch. What the batch
then applies is the error found, which writes made meanwhile do not alter: they keep count and rows
in step. Two recounts of one list would both correct the same error, so they take turns.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from leader.fencing.held_slots import HeldSlots
from leader.reads.reader import SlotReader
from leader.writes.write_queue import WriteQueue
from tao.concurrency.background import Signal, Tasks, wait_for_all
from tao.messages.peer import CommitReply
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.model.keys import slot_of_key
from tao.model.writes import Write, is_recount, keys_of_write
from tao.storage.rows import edges
from tao.storage.rows.fences import Fenced, FenceOwner, read_fences

# A recount outlives its caller's deadline, or a very long list could never be recounted.
_COMMIT_WITHIN_S = 30


class Recounts:
    def __init__(self, held_slots: HeldSlots, reader: SlotReader, writes: WriteQueue) -> None:
        self._held_slots = held_slots
        self._reader = reader
        self._writes = writes
        self._under_way: set[bytes] = set()
        self._finished = Signal()
        self._tasks = Tasks()

    async def submit(self, writes: Sequence[Write], deadline: float) -> CommitReply:
        keys = {keys_of_write(write)[0] for write in writes if is_recount(write)}
        if not await self._finished.until(lambda: self._under_way.isdisjoint(keys), deadline - monotonic()):
            raise Unavailable("another recount of the list is still under way")
        self._under_way |= keys
        task = self._tasks.spawn(self._recount(keys, writes, deadline))
        await wait_for_all([task], deadline)
        result = task.result() if task.done() else OutcomeUnknown("the recount is still under way")
        if isinstance(result, TaoError):
            raise result
        return result

    async def _recount(
        self, keys: set[bytes], writes: Sequence[Write], deadline: float
    ) -> CommitReply | TaoError:
        try:
            owners = {}
            for slot in map(slot_of_key, keys):
                if (owner := self._held_slots.settled_owner(slot)) is None:
                    return self._reader.not_readable(slot)
                owners[slot] = owner
            errors = await self._reader.read_long(partial(_count_errors, keys=keys, owners=owners), deadline)
            if self._held_slots.settled_owners(owners) != owners:
                return NotMine("the list's slot moved during the recount")
            return await self._writes.submit(writes, monotonic() + _COMMIT_WITHIN_S, errors)
        except TaoError as error:
            return error
        finally:
            self._under_way -= keys
            self._finished.notify()


def _count_errors(
    connection: Connection, keys: set[bytes], owners: Mapping[int, FenceOwner]
) -> dict[bytes, int]:
    fences = read_fences(connection, owners)
    for slot, owner in owners.items():
        if slot not in fences or not fences[slot].admits(owner):
            raise Fenced(slot, fences.get(slot))
    heads = edges.read_heads(connection, keys)
    return {key: edges.count_visible(connection, key) - heads.get(key, edges.Head()).count for key in keys}
