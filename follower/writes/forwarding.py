"""Taking a caller's writes to their leaders, and making sure that this node then shows nothing older."""

import random
from collections.abc import Sequence
from itertools import islice
from time import monotonic
from typing import NamedTuple

from msgspec.structs import replace

from follower.writes.batching import Convoys
from follower.writes.validation import check_edge_write, check_object_write
from tao.background import Pacer
from tao.cache.store import Cache
from tao.errors import InvalidArgument, Unavailable, error_for
from tao.inverses import counterpart_of_write, is_primary
from tao.keys import slot_of_key
from tao.limits import Limits
from tao.routing.delivery import Delivery, deliver_once
from tao.routing.pairs import deliver_both_ways
from tao.routing.router import Router
from tao.routing.subscription import Subscription
from tao.slots import SLOT_COUNT, id_in_slot, slot_of
from tao.tickets import encode_ticket
from tao.upstream import Write, failed, is_recount, keys_of_write, slot_of_write
from tao.wire.messages import EdgeWrite, ErrorCode, ObjectWrite, WriteResult

# The change usually arrives with the reply. A stream that lags costs a refill, not the writer's time.
_STREAM_WAIT_S = 0.02
# A convoy of writes with this much data each is still a small message.
_SMALL_DATA = 1024
_NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)
_random = random.SystemRandom()


class Written(NamedTuple):
    """What came of one call's writes."""

    results: list[WriteResult]
    sequences: dict[int, int]

    def ticket(self) -> bytes:
        return encode_ticket(self.sequences)

    def only_result(self) -> WriteResult:
        [result] = self.results
        if result.error is not None:
            raise error_for(result.error.code, result.error.message)
        return result

    def raise_if_none_was_tried(self) -> None:
        """As an exception, any client knows to try them again."""
        first = self.results[0].error if self.results else None
        if first and all(result.error and result.error.code in _NOT_APPLIED for result in self.results):
            raise error_for(first.code, first.message)


class Writes:
    def __init__(self, cache: Cache, router: Router, subscription: Subscription, limits: Limits) -> None:
        self._cache = cache
        self._router = router
        self._subscription = subscription
        self._limits = limits
        self._convoys = Convoys(self._deliver_convoy)

    def keys_of(self, writes: Sequence[Write]) -> tuple[set[bytes], set[bytes]]:
        """Those that the writes touch, and those among them on which a batch would not keep its order."""
        inverses = self._router.watcher.view.layout.inverses
        keys: set[bytes] = set()
        unbatched: set[bytes] = set()
        for write in writes:
            own = keys_of_write(write) if isinstance(write, EdgeWrite) or write.id is not None else ()
            keys.update(own)
            if is_recount(write):
                unbatched.update(own)
            elif (other := counterpart_of_write(inverses, write)) is not None:
                # The second list of a pair takes its times from first lists in any database.
                keys.add(other.list_key)
                unbatched.add(own[0] if is_primary(inverses, other) else other.list_key)
        return keys, unbatched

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
        delivery = await self._apply(edges + objects, deadline)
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

    def _own_sequences(self, ready: list[Write | WriteResult], delivery: Delivery) -> dict[int, int]:
        keys, _ = self.keys_of([each for each in ready if not isinstance(each, WriteResult)])
        return {
            slot: delivery.sequences[slot] for slot in map(slot_of_key, keys) if slot in delivery.sequences
        }

    async def _prepare(self, write: Write) -> Write | WriteResult:
        try:
            if isinstance(write, EdgeWrite):
                check_edge_write(write, self._limits)
                return write
            await check_object_write(write, self._limits)
        except InvalidArgument as error:
            return failed(error)
        return write if write.id is not None else replace(write, id=_mint(write.near_id), near_id=None)

    async def _apply(self, writes: Sequence[Write], deadline: float) -> Delivery:
        if len(writes) != 1 or not self._may_share(write := writes[0]):
            return await self._deliver(writes, deadline)
        slot = slot_of_write(write)
        shared, index = await self._convoys.carry((self._router.route(slot), type(write)), write, deadline)
        if index in shared.refused and await self._router.pause(0, deadline):
            return await self._deliver(writes, deadline)
        sequences = {slot: shared.sequences[slot]} if slot in shared.sequences else {}
        return Delivery([write], [shared.results[index]], False, sequences)

    def _may_share(self, write: Write) -> bool:
        """It is small, and will not make others wait for a count or for another shard."""
        if isinstance(write, ObjectWrite):
            fields = islice((write.fields or {}).items(), _SMALL_DATA)
            size = sum(16 + len(name) + len(value.text or value.blob or "") for name, value in fields)
            return size <= _SMALL_DATA and not write.remove_fields
        inverses = self._router.watcher.view.layout.inverses
        return (
            len(write.data or b"") <= _SMALL_DATA
            and not is_recount(write)
            and counterpart_of_write(inverses, write) is None
        )

    async def _deliver_convoy(self, writes: Sequence[Write], deadline: float) -> Delivery:
        delivery = await deliver_once(self._router, writes, deadline)
        await self._catch_up(delivery)
        return delivery

    async def _deliver(self, writes: Sequence[Write], deadline: float) -> Delivery:
        deliveries = await deliver_both_ways(self._router, writes, deadline)
        for delivery in deliveries:
            await self._catch_up(delivery)
        return deliveries[0]

    async def _catch_up(self, delivery: Delivery) -> None:
        """Also after a write that changed nothing: it has shown the caller how things stand."""
        cache = self._cache
        cache.entries.note_written(delivery.sequences)
        wait_until, pacer = monotonic() + _STREAM_WAIT_S, Pacer()
        for index, (write, result) in enumerate(zip(delivery.writes, delivery.results, strict=True)):
            if pacer.is_due():
                await pacer.rest()
            code = result.error and result.error.code
            for key in keys_of_write(write):
                if code in _NOT_APPLIED or not cache.concerns(key):
                    continue
                if code == ErrorCode.OUTCOME_UNKNOWN:
                    cache.doubt(key)
                    continue
                position = delivery.positions.get(index)
                seen = position and await self._subscription.reach(position, wait_until - monotonic())
                if not seen or (cache.trusted(key) is None and cache.peek(key) is not None):
                    cache.forget(key)


def _mint(near_id: int | None) -> int:
    """A positive id. At 2**49 to a slot a clash is rare, and the leader refuses one."""
    slot = _random.randrange(SLOT_COUNT) if near_id is None else slot_of(near_id)
    while (minted := id_in_slot(slot, _random.getrandbits(50))) <= 0:
        pass
    return minted


def _for_caller(asked: Write, result: WriteResult) -> WriteResult:
    minted = isinstance(asked, ObjectWrite) and asked.id is None and not asked.if_version
    if minted and result.error is not None and result.error.code == ErrorCode.CONFLICT:
        return failed(Unavailable("the id that was minted is taken: try again"))
    return result
