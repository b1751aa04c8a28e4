"""Sends single small writes to their leader in batches.

Sending a request costs several times what one write in it does. The writes of a batch share their shard and
database, and so do their inverses, so none waits for a place that it does not need. A refused write is
retried alone.
"""

from collections.abc import Awaitable, Callable, Hashable
from itertools import islice

import msgspec

from follower.writes.results import Written
from tao.concurrency.background import Tasks
from tao.concurrency.batching import Batcher, BatchLimits
from tao.messages.public import EdgeAction, EdgeWrite, ObjectWrite
from tao.model.errors import OutcomeUnknown, Unavailable
from tao.model.inverses import on_primary
from tao.model.slots import slot_of
from tao.model.writes import Write, failed, slot_of_write
from tao.routing.delivery import Delivery, deliver, deliver_once
from tao.routing.pairs import deliver_inverses
from tao.routing.router import Router
from tao.wire.channel import MAX_CALLS

# A commit costs as much as several writes, so fewer do better to wait for the one under way.
LIMITS = BatchLimits(MAX_CALLS, 256, gather_s=0.01, min_weight=4)

# A batch of writes with this much data each is still a small message.
_SMALL_DATA = 1024
# A batch has its last write's deadline. Earlier writes wait this much longer, to get a definite answer.
_GRACE_S = 0.04
# A recount is slow. A leader of the last release refuses the whole of a request that has a SET_DATA.
_SENT_ALONE = frozenset((EdgeAction.RECOUNT, EdgeAction.SET_DATA))
_CRASHED = failed(OutcomeUnknown("the write failed inside the server; its log has the cause"))


class _Waiting(msgspec.Struct, eq=False):
    weight: int
    deadline: float
    write: Write
    done: Callable[[Written], None] | None  # None once it has been called, or the write goes on alone.


class WriteBatches:
    def __init__(self, router: Router, catch_up: Callable[[list[Delivery]], Awaitable[None]]) -> None:
        self._router = router
        self._catch_up = catch_up
        self._batchers: dict[Hashable, Batcher[_Waiting]] = {}
        self._tasks = Tasks()

    def add(self, write: Write, deadline: float, done: Callable[[Written], None]) -> None:
        layout = self._router.watcher.view.layout
        placements = layout.slots.placements
        place: Hashable = placements[slot_of_write(write)][:2]  # Without the generation.
        if isinstance(write, EdgeWrite) and write.assoc_type in layout.inverses:
            primary = on_primary(layout.inverses, write)
            assert isinstance(primary, EdgeWrite)
            place = placements[slot_of(primary.from_id)][:2], placements[slot_of(primary.to_id)][:2]
        elif isinstance(write, ObjectWrite) and write.in_namespace is not None:
            place = place, True  # A leader of the last release refuses the whole of their request.
        if (batcher := self._batchers.get(place)) is None:
            batcher = self._batchers[place] = Batcher(LIMITS, self._deliver, _expire)
        batcher.add(_Waiting(1, deadline + _GRACE_S, write, done))

    async def _deliver(self, batch: list[_Waiting]) -> None:
        batch = sorted(batch, key=lambda each: isinstance(each.write, ObjectWrite))
        writes, deadline = [each.write for each in batch], max([each.deadline for each in batch]) - _GRACE_S
        first = await deliver_once(self._router, writes, deadline)
        for index in first.refused:
            self._go_on_alone(batch[index], first.only(index))
        deliveries = await deliver_inverses(self._router, writes, first, deadline, deliver_once)
        for index in first.unmatched:
            self._go_on_alone(batch[index], first.only(index))
        await self._catch_up(deliveries)
        ended = []
        for index, each in enumerate(batch):
            if each.done is not None:
                sequences = first.sequences_of(index, has_inverse=len(deliveries) > 1)
                ended.append((each.done, Written([first.results[index]], sequences)))
                each.done = None
        # Last, and together: each reply wakes its caller, who may take the core.
        for done, written in ended:
            done(written)

    def _go_on_alone(self, waiting: _Waiting, first: Delivery) -> None:
        if (done := waiting.done) is not None:
            waiting.done = None
            self._tasks.spawn(self._deliver_alone(waiting.write, first, waiting.deadline - _GRACE_S, done))

    async def _deliver_alone(
        self, write: Write, first: Delivery, deadline: float, done: Callable[[Written], None]
    ) -> None:
        written = Written([_CRASHED], {})
        try:
            if await self._router.pause(0, deadline) and first.refused:
                first = await deliver(self._router, [write], deadline)
            await self._catch_up(await deliver_inverses(self._router, [write], first, deadline, deliver))
            written = Written(first.results, first.sequences)
        finally:
            done(written)


def is_small(write: Write) -> bool:
    """Whether the write may share a batch: it has little data, and its action delays or fails no other."""
    if isinstance(write, EdgeWrite):
        return len(write.data or b"") <= _SMALL_DATA and write.action not in _SENT_ALONE
    size = 0
    for name, value in islice((write.fields or {}).items(), _SMALL_DATA):
        size += 16 + len(name) + len(value.text or value.blob or "")
    return size <= _SMALL_DATA and not write.remove_fields


def _expire(waiting: _Waiting, was_sent: bool) -> None:
    if (done := waiting.done) is not None:
        waiting.done = None
        error = OutcomeUnknown if was_sent else Unavailable
        done(Written([failed(error("the leader did not answer in time"))], {}))
