"""Writes as followers of the last release send them. They have no call ids, so they are never resent."""

from tao.messages.peer import CommitReply, StreamPosition
from tao.messages.public import EdgeAction, EdgeWrite, WriteResult
from tao.model.keys import slot_of_id
from tao.model.values import from_values, pack_fields
from tao.model.writes import Write
from tao.routing.actions import LOCKED, NOT_PRIMARY, REFUSED, RETIMED
from tao.routing.operations import Operation, of_edge, of_match, of_object, result_of
from tao.routing.outcomes import NO_SEQUENCE, Outcome


def write_as_operation(write: Write) -> Operation:
    if isinstance(write, EdgeWrite):
        return of_edge(write)
    return of_object(
        write, write.id or 0, None if write.fields is None else pack_fields(from_values(write.fields))
    )


def match_as_operation(write: EdgeWrite) -> Operation:
    match = of_match(write.assoc_type, write.from_id, write.to_id)
    match.flags = RETIMED if write.action == EdgeAction.TOUCH else 0
    return match


def commit_reply(
    operations: list[Operation], outcomes: list[Outcome], position: StreamPosition
) -> CommitReply:
    reply, inverses = CommitReply([], [], {}, [], position), {}
    for index, (each, outcome) in enumerate(zip(operations, outcomes, strict=True)):
        (reply.objects if each.is_of_object() else reply.edges).append(result_of(each, outcome))
        if outcome.code in (REFUSED, LOCKED, NOT_PRIMARY):
            reply.refused.append(index)
        for slot, sequence in (
            (each.slot, outcome.sequence),
            (slot_of_id(each.to_id), outcome.inverse_sequence),
        ):
            if sequence > reply.sequences.get(slot, NO_SEQUENCE):
                reply.sequences[slot] = sequence
        if outcome.inverse_sequence != NO_SEQUENCE:
            inverses[index] = WriteResult(outcome.applied, outcome.inverse_id, outcome.version)
    reply.inverses = inverses or None
    return reply
