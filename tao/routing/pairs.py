"""A caller's writes to edges with an inverse: first to the primary's leader, then to the other side's."""

from collections.abc import Awaitable, Callable, Sequence

from msgspec.structs import replace

from tao.concurrency.background import Pacer
from tao.messages.public import EdgeWrite, ErrorCode, WriteResult
from tao.model.errors import OutcomeUnknown
from tao.model.inverses import counterpart_of_write, match_request, sets_place
from tao.model.writes import Write, failed
from tao.routing.delivery import Delivery, deliver
from tao.routing.router import Router

Send = Callable[[Router, Sequence[Write], float, bool], Awaitable[Delivery]]


async def deliver_both_ways(router: Router, writes: Sequence[Write], deadline: float) -> list[Delivery]:
    """The first delivery has the caller's results, and every slot's sequence. Others are of the inverses."""
    return await deliver_inverses(router, writes, await deliver(router, writes, deadline), deadline, deliver)


async def deliver_inverses(
    router: Router, writes: Sequence[Write], first: Delivery, deadline: float, send: Send
) -> list[Delivery]:
    """The rest of `deliver_both_ways`, after the first delivery."""
    inverses = router.watcher.view.layout.inverses
    if not inverses:
        return [first]
    requests, matched, pacer = {}, Delivery([], [], True), Pacer()
    for index, (write, result) in enumerate(zip(first.writes, first.results, strict=True)):
        if pacer.is_due():
            await pacer.rest()
        # Also if nothing changed: the caller has learnt how the pair stands, and may read either side.
        decided = result.error is None or result.error.code == ErrorCode.CONFLICT
        if not decided or (other := counterpart_of_write(inverses, write)) is None:
            continue
        request = match_request(other, retimed=result.applied and sets_place(write))
        if (inverse := first.inverses.get(index)) is None:
            requests[index] = request
            continue
        matched.positions[len(matched.writes)] = first.positions[index]
        matched.writes.append(request)
        matched.results.append(inverse)
        if write is not writes[index]:
            first.results[index] = _as_other_direction(result, inverse)
    deliveries = [first, matched] if matched.writes else [first]
    if not requests:
        return deliveries
    indexes, second = list(requests), await send(router, list(requests.values()), deadline, True)
    first.unmatched = [indexes[place] for place in second.refused]
    for index, inverse in zip(indexes, second.results, strict=True):
        if first.writes[index] is not writes[index] and index not in first.unmatched:
            first.results[index] = _as_other_direction(first.results[index], inverse)
    for slot, sequence in second.sequences.items():
        first.sequences[slot] = max(sequence, first.sequences.get(slot, 0))
    return [*deliveries, second]


async def deliver_matches(router: Router, requests: Sequence[EdgeWrite], deadline: float) -> Delivery:
    return await deliver(router, requests, deadline, matches=True)


def _as_other_direction(primary: WriteResult, matched: WriteResult) -> WriteResult:
    if matched.error is None:
        return replace(primary, id=matched.id if primary.id else 0)
    if primary.error is not None:
        return replace(primary, id=0)
    return failed(
        OutcomeUnknown(f"the edge's inverse is saved, and the edge will follow: {matched.error.message}")
    )
