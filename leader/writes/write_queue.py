"""Queues one database's writes, and makes a transaction of each batch.

- Several transactions run at once, on different slots.
- A large request is cut into parts, by slot. Such parts take only some of the connections, so an import
  leaves room for other writes.
- Writes to a list or object that was lately found locked get transactions of their own, as large parts do.
"""

import asyncio
from collections.abc import Mapping, Sequence
from itertools import islice
from operator import attrgetter
from time import monotonic

import msgspec

from leader.stream import ChangeStream
from leader.writes.committer import LOCKED, Committer
from leader.writes.pair_plan import Paired
from leader.writes.transaction import BATCH_WEIGHT, Outcome
from tao.concurrency.background import Pacer, map_paced
from tao.concurrency.batching import Batcher, BatchLimits
from tao.messages.peer import CommitReply
from tao.messages.public import EdgeWrite, WriteResult
from tao.model.errors import NotMine, OutcomeUnknown, Overloaded, TaoError, Unavailable
from tao.model.slots import slot_of
from tao.model.writes import Write, failed, keys_of_write, slot_of_write

# Weight counts writes, and each this many bytes of data as one more.
_BYTES_PER_WEIGHT = 2048
_FIELDS_MEASURED = 4000
_PART_WEIGHT = 448  # Of a large request. Fewer commits, and still planned on the event loop.
_MAX_PARTS = 16  # So that a distant database can commit the largest request in time.
# A commit costs as much as several writes, so fewer do better to wait for the one under way.
_MIN_SECOND_BATCH = 4
_GATHER_S = 0.01
_LOCK_REMEMBERED_S = 5.0
_MAX_LOCKS_REMEMBERED = 10_000
# The sender tries it again until its deadline.
_REFUSED = failed(NotMine("the slot is changing its leader or its database, or has a commit in doubt"))


class _Part(msgspec.Struct, eq=False):
    weight: int
    deadline: float
    writes: Sequence[Write]
    slots: set[int]
    corrections: Mapping[bytes, int] | None
    done: asyncio.Future[Outcome | TaoError]
    atomic: bool


class WriteQueue:
    def __init__(
        self,
        name: str,
        committer: Committer,
        stream: ChangeStream,
        transactions: int,
        max_queued: int,
        timeout_s: float,
    ) -> None:
        self._name = name
        self._committer = committer
        self._stream = stream
        self._max_queued = max_queued
        self._max_margin_s = timeout_s / 2
        limits = BatchLimits(transactions, BATCH_WEIGHT, _GATHER_S, _MIN_SECOND_BATCH)
        self._batches = Batcher(limits, self._commit, self._expire, attrgetter("slots"))
        self._slow_parts = Batcher(
            BatchLimits(max(1, transactions // 2), 0), self._admit, self._expire_unadmitted
        )
        self._locked_until: dict[bytes, float] = {}  # Oldest first.

    @property
    def queued(self) -> int:
        return self._batches.queued + self._slow_parts.queued

    async def submit(
        self,
        writes: Sequence[Write],
        deadline: float,
        corrections: Mapping[bytes, int] | None = None,
        *,
        atomic: bool = False,
    ) -> CommitReply:
        """Atomic writes share a slot, and so stay in one part."""
        weights = await map_paced(_weight, writes)
        weight = int(sum(weights))
        if (queued := self.queued) and queued + weight > self._max_queued:
            raise Overloaded(f"the write queue of database {self._name} is full")
        slots = await map_paced(slot_of_write, writes)
        locked = await self._locked_slots(writes, slots) if self._locked_until else None
        loop = asyncio.get_running_loop()
        if weight <= BATCH_WEIGHT and not locked:
            all_slots = self._committer.partner_slots(writes, only_needed=False).union(slots)
            self._batches.add(
                part := _Part(weight, deadline, writes, all_slots, corrections, loop.create_future(), atomic)
            )
            if isinstance(outcome := await part.done, TaoError):
                raise type(outcome)(outcome.message)  # A copy, or its traceback would keep the writes.
            return await self._reply(writes, slots, outcome)
        parts, pacer = [], Pacer()
        for indexes in _cut(slots, weights, locked or set()):
            if pacer.is_due():
                await pacer.rest()
            some, its_slots = [writes[index] for index in indexes], {slots[index] for index in indexes}
            its_slots |= self._committer.partner_slots(some, only_needed=bool(locked))
            its_weight = int(sum([weights[index] for index in indexes]))
            parts.append(
                (
                    indexes,
                    _Part(its_weight, deadline, some, its_slots, corrections, loop.create_future(), atomic),
                )
            )
            self._slow_parts.add(parts[-1][1])
        whole = Outcome([LOCKED] * len(writes))
        for indexes, part in parts:
            if pacer.is_due():
                await pacer.rest()
            if isinstance(outcome := await part.done, TaoError):
                outcome = Outcome([failed(outcome)] * len(indexes))
            for slot, fence in outcome.fences.items():  # Parts may share the slots of their inverses.
                if slot not in whole.fences or whole.fences[slot].last_sequence < fence.last_sequence:
                    whole.fences[slot] = fence
            for index, result in zip(indexes, outcome.results, strict=True):
                whole.results[index] = result
        return await self._reply(writes, slots, whole)

    async def finish_running(self, timeout_s: float) -> bool:
        """Waits for the transactions that have started."""
        return await self._batches.finish_running(timeout_s)

    async def _locked_slots(self, writes: Sequence[Write], slots: list[int]) -> set[int]:
        locked, now = self._locked_until, monotonic()
        while locked and (locked[oldest := next(iter(locked))] < now or len(locked) > _MAX_LOCKS_REMEMBERED):
            del locked[oldest]
        keys = await map_paced(keys_of_write, writes)
        return {slot for slot, its_keys in zip(slots, keys, strict=True) if its_keys[0] in locked}

    async def _admit(self, parts: list[_Part]) -> None:
        [part] = parts
        part.weight = max(part.weight, BATCH_WEIGHT)  # So that it shares its batch with no other.
        self._batches.add(part)
        await asyncio.wait([part.done])

    async def _commit(self, parts: list[_Part]) -> None:
        writes: list[Write] = []
        slots: set[int] = set()
        corrections: dict[bytes, int] = {}
        weight, began, atomic = 0, monotonic(), {}
        for part in parts:
            if part.atomic:
                atomic[len(writes)] = len(writes) + len(part.writes)
            writes += part.writes
            slots |= part.slots
            corrections |= part.corrections or ()
            weight += part.weight
        outcome = await self._committer.commit(writes, slots, corrections, weight, atomic)
        # Under overload, what could no longer be answered in time is refused, rather than committed late.
        self._batches.margin_s = self._slow_parts.margin_s = min(
            2 * (monotonic() - began), self._max_margin_s
        )
        self._note_locks(writes, outcome.results)
        start = 0
        for part in parts:
            results = outcome.results[start : (start := start + len(part.writes))]
            if not part.done.done():
                part.done.set_result(Outcome(results, fences=outcome.fences))

    def _note_locks(self, writes: Sequence[Write], results: list[WriteResult | None]) -> None:
        for write, result in zip(writes, results, strict=True):
            if result is LOCKED or self._locked_until:
                self._locked_until.pop(key := keys_of_write(write)[0], None)
                if result is LOCKED:
                    self._locked_until[key] = monotonic() + _LOCK_REMEMBERED_S

    def _expire_unadmitted(self, part: _Part, is_admitted: bool) -> None:
        if not is_admitted:
            self._expire(part, False)

    def _expire(self, part: _Part, has_started: bool) -> None:
        if part.done.done():
            return
        if not has_started and part.deadline > monotonic():
            part.done.set_result(Overloaded(f"database {self._name} cannot keep up"))
        else:
            error = OutcomeUnknown if has_started else Unavailable
            part.done.set_result(error(f"database {self._name} did not answer in time"))

    async def _reply(self, writes: Sequence[Write], slots: list[int], outcome: Outcome) -> CommitReply:
        reply, fences = CommitReply([], [], {}, [], self._stream.position), outcome.fences
        for index, (write, slot, result) in enumerate(zip(writes, slots, outcome.results, strict=True)):
            if index % BATCH_WEIGHT == 0 and index:
                await Pacer().rest()
            if isinstance(result, Paired) and result.inverse is not None and isinstance(write, EdgeWrite):
                reply.inverses = reply.inverses or {}
                reply.inverses[index], other_slot = result.inverse, slot_of(write.to_id)
                reply.sequences[other_slot] = fences[other_slot].last_sequence
                result = WriteResult(
                    result.applied, result.id, result.version, result.error, None, result.created
                )
            (reply.edges if isinstance(write, EdgeWrite) else reply.objects).append(result or _REFUSED)
            if result is None or result is LOCKED:
                reply.refused.append(index)
            elif slot in fences:
                reply.sequences[slot] = fences[slot].last_sequence
        return reply


def _weight(write: Write) -> float:
    """One for the write, and more for the memory that its data takes."""
    if isinstance(write, EdgeWrite):
        return 1 + len(write.data) / _BYTES_PER_WEIGHT if write.data else 1
    fields = write.fields or {}
    size = 100 * (len(fields) + len(write.remove_fields or ()))
    for name, value in islice(fields.items(), _FIELDS_MEASURED):  # Beyond these, the count alone is enough.
        size += len(name) + len(value.text or value.blob or "")
    return 1 + size / _BYTES_PER_WEIGHT


def _cut(slots: list[int], weights: list[float], locked: set[int]) -> list[list[int]]:
    """The indexes of each part's writes. A slot's stay together, and in order.

    Those of `locked` slots are left out, to be sent again, unless there are no others.
    """
    by_slot: dict[int, list[int]] = {}
    for index, slot in enumerate(slots):
        by_slot.setdefault(slot, []).append(index)
    if len(locked) == len(by_slot):
        return list(by_slot.values())
    parts: list[list[int]] = []
    most, room = max(_PART_WEIGHT, sum(weights) / _MAX_PARTS), 0.0
    for slot in sorted(by_slot.keys() - locked):
        if room <= 0:
            parts.append([])
            room = most
        parts[-1] += by_slot[slot]
        room -= sum([weights[index] for index in by_slot[slot]])
    return parts
