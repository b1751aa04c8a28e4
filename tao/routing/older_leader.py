"""Sending operations to a leader of the last release, which takes the IDL's writes and keeps no log."""

from collections.abc import Awaitable, Callable
from itertools import islice
from typing import Any

from tao.messages.peer import (
    CommitReply,
    CommitRequest,
    Fetch,
    FetchReply,
    FetchRequest,
    PageFetch,
    StreamPosition,
)
from tao.messages.public import EdgeWrite, ErrorCode, ObjectWrite, Order, WriteResult
from tao.model import packed
from tao.model.errors import NotMine, OutcomeUnknown, TaoError
from tao.model.resending import NoLog
from tao.model.slots import slot_of
from tao.model.values import from_values, pack_fields
from tao.routing.actions import MATCH, MAY_GO_UNLOGGED, POP, REFUSED, REORDER, RESENT, UNLOGGED
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, failed_with, pack_edges, undecided

_CALLS = {MATCH: "peerMatch", POP: "peerFetch"}
_CUT_SHORT = "too many edges with large data are being popped at once"
_NO_LOG = failed_with(NoLog())
_HELD_BACK = failed_with(NotMine("an earlier write of the same request was refused"))


async def write_to_older(
    call: Callable[..., Awaitable[Any]], operations: list[Operation]
) -> tuple[list[Outcome], StreamPosition | None]:
    """Each atomic run is a call of its own, so the calls are made one after another."""
    outcomes: dict[Operation, Outcome] = {}
    position, is_held_back = None, False
    for name, run in _calls_for([each for each in operations if _may_go(each)]):
        if is_held_back:
            outcomes |= dict.fromkeys(run, _HELD_BACK)
            continue
        try:
            if name == "peerFetch":
                outcomes |= await _offer(call, run)
                continue
            reply = await _commit(call, name, run)
            position = reply.position
            outcomes |= _outcomes_in(reply, run)
        except OutcomeUnknown as error:
            outcomes |= dict.fromkeys(run, undecided(UNLOGGED, error.message))
        except TaoError as error:
            outcomes |= dict.fromkeys(run, failed_with(error))
        is_held_back = any(outcomes[each].code == REFUSED for each in run)
    # An older leader cannot reorder an edge. Skipping a REORDER loses only the order among equal times.
    skipped = {REORDER: Outcome(False, 0, 0, 0)}
    return [outcomes.get(each) or skipped.get(each.action, _NO_LOG) for each in operations], position


def _may_go(operation: Operation) -> bool:
    """Whether a leader with no log may apply the operation. It must not, if a resend could apply it twice."""
    if operation.action > MATCH:
        return False
    is_first_and_last = operation.flags & (MAY_GO_UNLOGGED | RESENT) == MAY_GO_UNLOGGED
    return operation.call_id is None or operation.action == MATCH or is_first_and_last


def _calls_for(operations: list[Operation]) -> list[tuple[str, list[Operation]]]:
    calls: list[tuple[str, list[Operation]]] = []
    start = 0
    while start < len(operations):
        first = operations[start]
        run = operations[start : (start := start + max(1, first.options.atomic))]
        name = _CALLS.get(first.action, "peerCommitAtomic" if len(run) > 1 else "peerCommit")
        if calls and calls[-1][0] == name != "peerCommitAtomic":
            calls[-1][1].extend(run)
        else:
            calls.append((name, run))
    # The reply has the edges' results before the objects'.
    return [(name, sorted(run, key=lambda each: each.is_of_object())) for name, run in calls]


async def _commit(call: Callable[..., Awaitable[Any]], name: str, run: list[Operation]) -> CommitReply:
    writes = [each.as_write() for each in run]
    edges = [write for write in writes if isinstance(write, EdgeWrite)]
    objects = [write for write in writes if isinstance(write, ObjectWrite)]
    reply: CommitReply = await call(
        name,
        lambda envelope: CommitRequest(envelope, edges, objects),
        min(each.deadline for each in run),
        repeatable=name == "peerMatch",
    )
    return reply


async def _offer(call: Callable[..., Awaitable[Any]], pops: list[Operation]) -> dict[Operation, Outcome]:
    """Reads the lists' ends, and offers each pop a share of the edges, which its sender then removes."""
    by_end: dict[tuple[bytes, Order], list[Operation]] = {}
    for pop in pops:
        order = Order.NEWEST_FIRST if pop.options.newest else Order.OLDEST_FIRST
        by_end.setdefault((pop.key(), order), []).append(pop)
    fetches = [
        Fetch(key, page=PageFetch(order, sum(pop.options.limit for pop in some), with_data=True), strong=True)
        for (key, order), some in by_end.items()
    ]
    deadline = min(pop.deadline for pop in pops)
    reply: FetchReply = await call("peerFetch", lambda envelope: FetchRequest(envelope, fetches), deadline)
    outcomes = {}
    for some, result in zip(by_end.values(), reply.results, strict=True):
        found = result.snapshot
        rows = iter(packed.rows(found.page or packed.NO_EDGES) if found else ())
        for pop in some:
            share = list(islice(rows, pop.options.limit))
            if found is None or (found.page_cut and not share):
                outcomes[pop] = undecided(REFUSED, result.error.message if result.error else _CUT_SHORT)
            else:
                outcomes[pop] = Outcome(False, 0, 0, found.as_of, data=pack_edges(share))
    return outcomes


def _outcomes_in(reply: CommitReply, run: list[Operation]) -> dict[Operation, Outcome]:
    outcomes, refused = {}, set(reply.refused)
    for index, (each, result) in enumerate(zip(run, reply.edges + reply.objects, strict=True)):
        outcome = outcomes[each] = _outcome_of(result, reply.sequences.get(each.slot, NO_SEQUENCE))
        if index in refused:
            outcome.code, outcome.sequence = REFUSED, NO_SEQUENCE
        elif inverse := (reply.inverses or {}).get(index):
            outcome.inverse_id, outcome.inverse_sequence = inverse.id, reply.sequences[slot_of(each.to_id)]
    return outcomes


def _outcome_of(result: WriteResult, sequence: int) -> Outcome:
    error = result.error
    if error is not None and error.code == ErrorCode.OUTCOME_UNKNOWN:
        return undecided(UNLOGGED, error.message)
    if error is not None and error.code in (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED):
        return undecided(error.code, error.message)
    outcome = Outcome(result.applied, result.id, result.version, sequence, bool(result.created))
    if error is not None:
        outcome.code, outcome.message = int(error.code), error.message
    if result.fields is not None:
        outcome.data = pack_fields(from_values(result.fields))
    return outcome
