"""Getting writes to their leaders. One is sent again only after "not mine", which means not applied."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from tao.background import map_paced
from tao.errors import NotMine, TaoError
from tao.inverses import counterpart_of_write, on_primary
from tao.routing.router import Route, Router
from tao.upstream import Write, failed, slot_of_write
from tao.wire.messages import EdgeWrite, WriteResult
from tao.wire.peer_messages import StreamPosition

_NOT_SENT = failed(NotMine("the write was not sent"))


@dataclass(slots=True)
class Delivery:
    writes: list[Write]  # As they were sent. Edges come before objects.
    results: list[WriteResult]
    matches: bool  # They ask that edges be made to match their primaries.
    sequences: dict[int, int] = field(default_factory=dict)
    # For each write that a leader took: how far its stream must be followed to have seen it.
    positions: dict[int, StreamPosition] = field(default_factory=dict)
    refused: Sequence[int] = ()  # After `deliver_once`: those that may be sent again.


async def deliver(
    router: Router, writes: Sequence[Write], deadline: float, *, matches: bool = False
) -> Delivery:
    delivery = Delivery(list(writes), [_NOT_SENT] * len(writes), matches)
    await _deliver(router, delivery, range(len(writes)), deadline, 0)
    return delivery


async def deliver_once(router: Router, writes: Sequence[Write], deadline: float) -> Delivery:
    """For different callers' writes, of which none should wait while another is tried again."""
    delivery = Delivery(list(writes), [_NOT_SENT] * len(writes), False, refused=range(len(writes)))
    routes = {router.route(slot_of_write(write)) for write in writes}
    inverses = router.watcher.view.layout.inverses
    # They were gathered as plain writes for one place, and the catalog may have changed since.
    if len(routes) == 1 and not (inverses and any(counterpart_of_write(inverses, each) for each in writes)):
        delivery.refused = await _attempt(router, routes.pop(), delivery, delivery.refused, deadline)
    return delivery


async def _deliver(
    router: Router, delivery: Delivery, indexes: Sequence[int], deadline: float, attempt: int
) -> None:
    writes = delivery.writes
    while indexes:
        # At each attempt, since an inverse that this node had not heard of may be why the last was refused.
        if not delivery.matches and (inverses := router.watcher.view.layout.inverses):
            turned = await map_paced(partial(on_primary, inverses), [writes[index] for index in indexes])
            for index, write in zip(indexes, turned, strict=True):
                writes[index] = write
        groups: defaultdict[Route, list[int]] = defaultdict(list)
        slots = await map_paced(lambda index: slot_of_write(writes[index]), indexes)
        # All by one map, or two writes to a list could take different routes and pass each other.
        routes = {slot: router.route(slot) for slot in set(slots)}
        for index, slot in zip(indexes, slots, strict=True):
            groups[routes[slot]].append(index)
        if len(groups) > 1:  # Each goes at its own pace, so that a shard in trouble delays no other.
            await asyncio.gather(
                *(_deliver(router, delivery, group, deadline, attempt) for group in groups.values())
            )
            return
        indexes = await _attempt(router, next(iter(groups)), delivery, indexes, deadline)
        if indexes and not await router.pause(attempt, deadline):
            return
        attempt += 1


async def _attempt(
    router: Router, route: Route, delivery: Delivery, indexes: Sequence[int], deadline: float
) -> Sequence[int]:
    """Returns those that may be sent again."""
    writes = [delivery.writes[index] for index in indexes]
    try:
        leader = router.upstream(route.shard)
        if delivery.matches:
            reply = await leader.match([each for each in writes if isinstance(each, EdgeWrite)], deadline)
        else:
            reply = await leader.commit(writes, deadline)
    except TaoError as error:
        for index in indexes:
            delivery.results[index] = failed(error)
        return indexes if isinstance(error, NotMine) else ()
    for index, result in zip(indexes, reply.edges + reply.objects, strict=True):
        delivery.results[index] = result
        delivery.positions[index] = reply.position
    for slot, sequence in reply.sequences.items():
        delivery.sequences[slot] = max(sequence, delivery.sequences.get(slot, 0))
    return [indexes[place] for place in reply.refused]
