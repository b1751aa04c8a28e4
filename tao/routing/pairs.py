"""A caller's writes to edges with an inverse: first to the primary's leader, then to the other side's."""

from collections.abc import Sequence

from msgspec.structs import replace

from tao.background import Pacer
from tao.errors import OutcomeUnknown
from tao.inverses import counterpart_of_write, match_request
from tao.routing.delivery import Delivery, deliver
from tao.routing.router import Router
from tao.upstream import Write, failed
from tao.wire.messages import EdgeAction, EdgeWrite, ErrorCode, WriteResult


async def deliver_both_ways(router: Router, writes: Sequence[Write], deadline: float) -> list[Delivery]:
    """The first delivery has the caller's results, and every slot's sequence. A second is of the inverses."""
    first = await deliver(router, writes, deadline)
    inverses = router.watcher.view.layout.inverses
    if not inverses:
        return [first]
    requests, pacer = {}, Pacer()
    for index, (write, result) in enumerate(zip(first.writes, first.results, strict=True)):
        if pacer.is_due():
            await pacer.rest()
        # Also if nothing changed: the caller has learnt how the pair stands, and may read either side.
        decided = result.error is None or result.error.code == ErrorCode.CONFLICT
        if decided and (other := counterpart_of_write(inverses, write)) is not None:
            requests[index] = match_request(other, retimed=result.applied and _sets_place(write))
    second = await deliver_matches(router, list(requests.values()), deadline)
    for index, matched in zip(requests, second.results, strict=True):
        if first.writes[index] is not writes[index]:
            first.results[index] = _as_other_direction(first.results[index], matched)
    for slot, sequence in second.sequences.items():
        first.sequences[slot] = max(sequence, first.sequences.get(slot, 0))
    return [first, second]


async def deliver_matches(router: Router, requests: Sequence[EdgeWrite], deadline: float) -> Delivery:
    return await deliver(router, requests, deadline, matches=True)


def _sets_place(write: Write) -> bool:
    return (
        isinstance(write, EdgeWrite)
        and write.action in (EdgeAction.PUT, EdgeAction.TOUCH)
        and not write.keep_newer
    )


def _as_other_direction(primary: WriteResult, matched: WriteResult) -> WriteResult:
    if matched.error is None:
        return replace(primary, id=matched.id if primary.id else 0)
    if primary.error is not None:
        return replace(primary, id=0)
    return failed(
        OutcomeUnknown(f"the edge's inverse is saved, and the edge will follow: {matched.error.message}")
    )
