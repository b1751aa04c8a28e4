"""Taking a caller's writes to their leaders, and making sure that this node then shows nothing older."""

import random
from collections.abc import Sequence
from time import monotonic

from msgspec.structs import replace

from follower.convoys import Convoys
from follower.validation import check_edge_write, check_object_write
from tao.cache.store import Cache
from tao.errors import InvalidArgument, Unavailable, error_for
from tao.inverses import counterpart_of_write
from tao.limits import Limits
from tao.routing.delivery import Delivery, deliver_once
from tao.routing.pairs import deliver_both_ways
from tao.routing.router import Router
from tao.routing.subscription import Subscription
from tao.slots import SLOT_COUNT, id_in_slot, slot_of
from tao.tickets import encode_ticket
from tao.upstream import Write, failed, is_recount, keys_of_write, slot_of_write
from tao.wire.messages import EdgeWrite, ErrorCode, ObjectWrite, WriteReply, WriteRequest, WriteResult

# The change usually arrives with the reply. A stream that lags costs a refill, not the writer's time.
_STREAM_WAIT_S = 0.02
# A convoy of writes with this much data each is still a small message.
_SMALL_DATA = 1024
_NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)
_random = random.SystemRandom()


class Writes:
    def __init__(self, cache: Cache, router: Router, subscription: Subscription, limits: Limits) -> None:
        self._cache = cache
        self._router = router
        self._subscription = subscription
        self._limits = limits
        self._convoys = Convoys(self._deliver_convoy)

    async def one(self, write: EdgeWrite) -> bool:
        check_edge_write(write, self._limits)
        [result] = (await self._apply([write])).results
        if result.error is not None:
            raise error_for(result.error.code, result.error.message)
        return result.applied

    async def batch(self, request: WriteRequest) -> WriteReply:
        asked: list[Write] = [*request.edges, *request.objects]
        self._limits.check_batch("writes", len(asked))
        prepared = [self._prepare(write) for write in asked]
        delivery = await self._apply([each for each in prepared if not isinstance(each, WriteResult)])
        delivered = iter(delivery.results)
        results = [
            each if isinstance(each, WriteResult) else _for_caller(write, next(delivered))
            for write, each in zip(asked, prepared, strict=True)
        ]
        errors = [result.error for result in results if result.error and result.error.code in _NOT_APPLIED]
        if errors and len(errors) == len(results):  # As an exception, any client knows to try it again.
            raise error_for(errors[0].code, errors[0].message)
        edges = len(request.edges)
        return WriteReply(results[:edges], results[edges:], encode_ticket(delivery.sequences))

    def _prepare(self, write: Write) -> Write | WriteResult:
        try:
            if isinstance(write, EdgeWrite):
                check_edge_write(write, self._limits)
                return write
            check_object_write(write, self._limits)
        except InvalidArgument as error:
            return failed(error)
        return write if write.id is not None else replace(write, id=_mint(write.near_id), near_id=None)

    async def _apply(self, writes: Sequence[Write]) -> Delivery:
        deadline = monotonic() + self._limits.request_timeout_s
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
            fields = (write.fields or {}).items()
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
        for slot, sequence in delivery.sequences.items():
            cache.written[slot] = max(sequence, cache.written[slot])
        wait_until = monotonic() + _STREAM_WAIT_S
        for index, (write, result) in enumerate(zip(delivery.writes, delivery.results, strict=True)):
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
