"""Forwards writes to their leaders, and makes sure that this node's cache then shows nothing older."""

import random
from collections.abc import Callable, Sequence
from time import monotonic

from msgspec.structs import replace

from follower.writes.atomic import as_one_outcome, checked_for_one_slot
from follower.writes.batching import WriteBatches, is_small
from follower.writes.results import NOT_APPLIED, Written
from follower.writes.validation import check_small_write, check_write
from tao.cache.store import Cache
from tao.concurrency.background import Pacer
from tao.messages.public import EdgeWrite, ErrorCode, ObjectWrite, WriteResult
from tao.model.errors import InvalidArgument, Unavailable
from tao.model.inverses import counterpart_of_write, is_primary
from tao.model.keys import slot_of_key
from tao.model.limits import Limits
from tao.model.slots import SLOT_COUNT, id_in_slot, slot_of
from tao.model.writes import Write, failed, is_recount, keys_of_write, slot_of_write
from tao.routing.delivery import Delivery, deliver, deliver_atomically
from tao.routing.pairs import deliver_both_ways, deliver_inverses
from tao.routing.router import Router
from tao.routing.subscription import Subscription

# The change usually arrives with the reply. A stream that lags costs a refill, not the writer's time.
_STREAM_WAIT_S = 0.02
_random = random.SystemRandom()


class Writes:
    def __init__(self, cache: Cache, router: Router, subscription: Subscription, limits: Limits) -> None:
        self._cache = cache
        self._router = router
        self._subscription = subscription
        self._limits = limits
        self._batches = WriteBatches(router, self._catch_up)

    def keys_of(self, writes: Sequence[Write]) -> tuple[set[bytes], set[bytes]]:
        """The keys that the writes touch, and those of them whose order a batch would not keep."""
        inverses = self._router.watcher.view.layout.inverses
        keys: set[bytes] = set()
        unbatched: set[bytes] = set()
        for write in writes:
            own = keys_of_write(write) if isinstance(write, EdgeWrite) or write.id is not None else ()
            keys.update(own)
            if is_recount(write):
                unbatched.update(own)
            elif inverses and (other := counterpart_of_write(inverses, write)) is not None:
                # The second list of a pair takes its times from first lists in any database.
                keys.add(other.list_key)
                unbatched.add(own[0] if is_primary(inverses, other) else other.list_key)
        return keys, unbatched

    def submit(self, write: Write, deadline: float, done: Callable[[Written], None]) -> bool:
        """Sends a call's only write in a shared batch.

        False if it is large or invalid, and must go to `apply`.
        """
        if not is_small(write):
            return False
        try:
            check_small_write(write, self._limits)
        except InvalidArgument:
            return False
        if isinstance(write, ObjectWrite) and write.id is None:
            self._batches.add(
                _with_new_id(write),
                deadline,
                lambda written: done(Written([_for_caller(write, written.results[0])], written.sequences)),
            )
        else:
            self._batches.add(write, deadline, done)
        return True

    async def apply(self, calls: Sequence[Sequence[Write]], deadline: float) -> list[Written]:
        """Each call's writes, as one batch. In a call, edges come before objects."""
        prepared: list[list[Write | WriteResult]] = []
        edges: list[Write] = []
        objects: list[Write] = []
        pacer = Pacer()
        for asked in calls:
            prepared.append([])
            for write in asked:
                if pacer.is_due():
                    await pacer.rest()
                prepared[-1].append(each := await self._prepare(write))
                if not isinstance(each, WriteResult):
                    (edges if isinstance(each, EdgeWrite) else objects).append(each)
        deliveries = await deliver_both_ways(self._router, edges + objects, deadline)
        await self._catch_up(deliveries)
        delivery = deliveries[0]
        of_edges, of_objects = iter(delivery.results), iter(delivery.results[len(edges) :])
        outcomes = []
        for asked, ready in zip(calls, prepared, strict=True):
            results = [
                next(of_edges)
                if isinstance(each, EdgeWrite)
                else each
                if isinstance(each, WriteResult)
                else _for_caller(write, next(of_objects))
                for write, each in zip(asked, ready, strict=True)
            ]
            sequences = delivery.sequences if len(calls) == 1 else self._own_sequences(ready, delivery)
            outcomes.append(Written(results, sequences))
        return outcomes

    async def apply_atomically(self, asked: Sequence[Write], deadline: float) -> Written:
        if not asked:
            return Written([], {})
        writes = await checked_for_one_slot(asked, self._limits)
        for index, write in enumerate(writes):
            if isinstance(write, ObjectWrite) and write.id is None:
                if write.near_id is None and index:  # No write names an id, so the first has chosen the slot.
                    write = replace(write, near_id=id_in_slot(slot_of_write(writes[0]), 0))
                writes[index] = _with_new_id(write)
        first = await deliver_atomically(self._router, writes, deadline)
        await self._catch_up(await deliver_inverses(self._router, writes, first, deadline, deliver))
        return as_one_outcome(asked, list(map(_for_caller, asked, first.results)), first.sequences)

    def _own_sequences(self, ready: list[Write | WriteResult], delivery: Delivery) -> dict[int, int]:
        keys, _ = self.keys_of([each for each in ready if not isinstance(each, WriteResult)])
        return {
            slot: delivery.sequences[slot] for slot in map(slot_of_key, keys) if slot in delivery.sequences
        }

    async def _prepare(self, write: Write) -> Write | WriteResult:
        try:
            await check_write(write, self._limits)
        except InvalidArgument as error:
            return failed(error)
        return _with_new_id(write) if isinstance(write, ObjectWrite) and write.id is None else write

    async def _catch_up(self, deliveries: list[Delivery]) -> None:
        """Waits for the stream to bring the writes, or else drops their entries.

        That includes a write that changed nothing, since its result has shown the caller the current state.
        """
        cache, wait_until, pacer = self._cache, monotonic() + _STREAM_WAIT_S, Pacer()
        for delivery in deliveries:
            cache.entries.note_written(delivery.sequences)
            for index, write in enumerate(delivery.writes):
                if pacer.is_due():
                    await pacer.rest()
                for key in keys_of_write(write):
                    if not cache.concerns(key):
                        continue
                    if (error := delivery.results[index].error) is not None:
                        if error.code == ErrorCode.OUTCOME_UNKNOWN:
                            cache.doubt(key)
                        if error.code == ErrorCode.OUTCOME_UNKNOWN or error.code in NOT_APPLIED:
                            continue
                    position = delivery.positions.get(index)
                    seen = position and await self._subscription.reach(position, wait_until - monotonic())
                    if not seen or (cache.trusted(key) is None and cache.peek(key) is not None):
                        cache.forget(key)


def _with_new_id(write: ObjectWrite) -> ObjectWrite:
    """Gives the write a random positive id.

    With 2**49 in a slot a clash is rare, and the leader refuses one.
    """
    slot = _random.randrange(SLOT_COUNT) if write.near_id is None else slot_of(write.near_id)
    while (minted := id_in_slot(slot, _random.getrandbits(50))) <= 0:
        pass
    return replace(write, id=minted, near_id=None)


def _for_caller(asked: Write, result: WriteResult) -> WriteResult:
    minted = isinstance(asked, ObjectWrite) and asked.id is None and not asked.if_version
    if minted and result.error is not None and result.error.code == ErrorCode.CONFLICT:
        return failed(Unavailable("the id that was minted is taken: try again"))
    return result
