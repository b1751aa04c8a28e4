"""Getting writes to their leaders. One is sent again only after "not mine", which means not applied."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from tao.concurrency.background import map_paced
from tao.messages.peer import StreamPosition
from tao.messages.public import EdgeWrite, WriteResult
from tao.model.errors import InvalidArgument, NotMine, TaoError
from tao.model.inverses import on_primary
from tao.model.slots import slot_of
from tao.model.writes import Write, failed, slot_of_write
from tao.routing.router import Route, Router

_NOT_SENT = failed(NotMine("the write was not sent"))


@dataclass(slots=True)
class Delivery:
    writes: list[Write]  # As they were sent. Edges come before objects.
    results: list[WriteResult]
    matches: bool  # They ask that edges be made to match their primaries.
    sequences: dict[int, int] = field(default_factory=dict)
    # For each write that a leader took: how far its stream must be followed to have seen it.
    positions: dict[int, StreamPosition] = field(default_factory=dict)
    # Of the other directions that their leaders made to match in the same transactions.
    inverses: dict[int, WriteResult] = field(default_factory=dict)
    # After `deliver_once`: those that may be sent again, and those whose inverses may.
    refused: Sequence[int] = ()
    unmatched: Sequence[int] = ()
    atomic: bool = False

    def sequences_of(self, index: int, *, has_inverse: bool) -> dict[int, int]:
        write, sequences = self.writes[index], self.sequences
        own = {slot: sequences[slot]} if (slot := slot_of_write(write)) in sequences else {}
        if has_inverse and isinstance(write, EdgeWrite) and (slot := slot_of(write.to_id)) in sequences:
            own[slot] = sequences[slot]
        return own

    def only(self, index: int) -> "Delivery":
        """The delivery of one write, as if it had been sent alone."""
        sequences = self.sequences_of(index, has_inverse=False)
        positions = {0: self.positions[index]} if index in self.positions else {}
        refused = [0] if index in self.refused else []
        return Delivery(
            [self.writes[index]], [self.results[index]], self.matches, sequences, positions, refused=refused
        )


async def deliver(
    router: Router, writes: Sequence[Write], deadline: float, matches: bool = False
) -> Delivery:
    delivery = Delivery(list(writes), [_NOT_SENT] * len(writes), matches)
    await _deliver(router, delivery, range(len(writes)), deadline, 0)
    return delivery


async def deliver_atomically(router: Router, writes: Sequence[Write], deadline: float) -> Delivery:
    delivery = Delivery(list(writes), [_NOT_SENT] * len(writes), False, atomic=True)
    await _deliver(router, delivery, range(len(writes)), deadline, 0)
    return delivery


async def deliver_once(
    router: Router, writes: Sequence[Write], deadline: float, matches: bool = False
) -> Delivery:
    """Sends a batch of several callers' writes once, so that none waits while another is retried.

    They go to the first write's leader. If the map has changed since they were batched, the others are
    refused.
    """
    delivery = Delivery(list(writes), [_NOT_SENT] * len(writes), matches)
    if not matches and (inverses := router.watcher.view.layout.inverses):
        delivery.writes = [on_primary(inverses, write) for write in writes]
    route = router.route(slot_of_write(delivery.writes[0]))
    delivery.refused = await _attempt(router, route, delivery, range(len(writes)), deadline)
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
                if delivery.atomic and write is not writes[index] and len(writes) > 1:
                    raise InvalidArgument(
                        f"edges[{index}] is the inverse of another edge, which an atomic batch must name"
                    )
                writes[index] = write
        groups: defaultdict[Route, list[int]] = defaultdict(list)
        slots = await map_paced(slot_of_write, [writes[index] for index in indexes])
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
            reply = await leader.commit(writes, deadline, delivery.atomic)
    except TaoError as error:
        for index in indexes:
            delivery.results[index] = failed(error)
        return indexes if isinstance(error, NotMine) else ()
    for index, result in zip(indexes, reply.edges + reply.objects, strict=True):
        delivery.results[index] = result
        delivery.positions[index] = reply.position
    if reply.inverses:
        delivery.inverses.update({indexes[place]: result for place, result in reply.inverses.items()})
    if delivery.sequences:
        for slot, sequence in reply.sequences.items():
            delivery.sequences[slot] = max(sequence, delivery.sequences.get(slot, 0))
    else:
        delivery.sequences.update(reply.sequences)
    return [indexes[place] for place in reply.refused]
