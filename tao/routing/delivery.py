"""Getting writes to their leaders. One is sent again only after "not mine", which means not applied."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from tao.errors import NotMine, TaoError
from tao.routing.router import Route, Router
from tao.upstream import Upstream, Write, failed, slot_of_write
from tao.wire.messages import WriteResult
from tao.wire.peer_messages import CommitReply, StreamPosition

Send = Callable[[Upstream, Sequence[Write], float], Awaitable[CommitReply]]

_NOT_SENT = failed(NotMine("the write was not sent"))


@dataclass(slots=True)
class Delivery:
    writes: Sequence[Write]  # Edges before objects.
    results: list[WriteResult]
    sequences: dict[int, int] = field(default_factory=dict)
    # For each write that a leader took: how far its stream must be followed to have seen it.
    positions: dict[int, StreamPosition] = field(default_factory=dict)


def _commit(leader: Upstream, writes: Sequence[Write], deadline: float) -> Awaitable[CommitReply]:
    return leader.commit(writes, deadline)


async def deliver(router: Router, writes: Sequence[Write], deadline: float, send: Send = _commit) -> Delivery:
    delivery = Delivery(writes, [_NOT_SENT] * len(writes))
    await _deliver(router, delivery, range(len(writes)), deadline, send, 0)
    return delivery


async def _deliver(
    router: Router, delivery: Delivery, indexes: Sequence[int], deadline: float, send: Send, attempt: int
) -> None:
    while indexes:
        groups: defaultdict[Route, list[int]] = defaultdict(list)
        for index in indexes:
            groups[router.route(slot_of_write(delivery.writes[index]))].append(index)
        if len(groups) > 1:  # Each goes at its own pace, so that a shard in trouble delays no other.
            parts = [_deliver(router, delivery, group, deadline, send, attempt) for group in groups.values()]
            await asyncio.gather(*parts)
            return
        indexes = await _attempt(router, next(iter(groups)), delivery, indexes, deadline, send)
        if indexes and not await router.pause(attempt, deadline):
            return
        attempt += 1


async def _attempt(
    router: Router, route: Route, delivery: Delivery, indexes: Sequence[int], deadline: float, send: Send
) -> Sequence[int]:
    """Returns those that may be sent again."""
    try:
        reply = await send(
            router.upstream(route.shard), [delivery.writes[index] for index in indexes], deadline
        )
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
