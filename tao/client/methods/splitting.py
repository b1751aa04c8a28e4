"""Splitting a batch by shard, so that no node has to pass any of it on, and joining the replies.

A batch that a node would refuse as a whole is left whole, so that it is refused as a whole.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from tao.client.requests.attempts import Request, slot_for
from tao.client.requests.calls import WRITE_BATCH
from tao.client.requests.retries import ClientClosed
from tao.client.requests.routing import NodeChooser, ShardNodes
from tao.client.requests.steps import Steps
from tao.client.writes.kinds import RoutedWrite
from tao.messages.public import EdgeWrite, ObjectWrite, WriteReply, WriteRequest, WriteResult
from tao.model.errors import InvalidArgument, OutcomeUnknown, TaoError, Unavailable
from tao.model.tickets import merge_tickets

T = TypeVar("T")

# The places in the batch that each part has.
Places = list[list[int]]


def split_by_shard(chooser: NodeChooser, slots: Sequence[int]) -> Places | None:
    """None if the batch is to go whole."""
    if not 1 < len(slots) <= chooser.max_batch:
        return None
    by_slot, parts = chooser.by_slot, dict[ShardNodes, list[int]]()
    for index, slot in enumerate(slots):
        parts.setdefault(by_slot[slot], []).append(index)
    return list(parts.values()) if len(parts) > 1 else None


def read_in_parts(
    items: list[Any], places: Places, read: Callable[[list[Any]], Request], join: Callable[[list[Any]], T]
) -> Steps[T]:
    """`read` makes the request for some of the items, and `join` is given the parts' replies."""
    replies = yield [read([items[index] for index in part]) for part in places]
    for reply in replies:
        if isinstance(reply, InvalidArgument):  # Its message would count the items of the part.
            whole: T = yield read(items)
            return whole
    for reply in replies:
        if isinstance(reply, BaseException):
            raise reply
    return join(replies)


def in_order(places: Places, answers: Iterable[Sequence[T]]) -> list[T]:
    joined: list[Any] = [None] * sum(map(len, places))
    for part, of_part in zip(places, answers, strict=True):
        for index, answer in zip(part, of_part, strict=True):
            joined[index] = answer
    return joined


def split_writes(chooser: NodeChooser, batch: WriteRequest, token_limits_types: bool) -> Places | None:
    """The places count edges and then objects."""
    writes: list[Any] = [*batch.edges, *batch.objects]
    if not 1 < len(writes) <= chooser.max_batch or batch.request_id is not None or chooser.has_plugins:
        return None
    if len(WRITE_BATCH.encode(0, (batch,))) > chooser.max_message:  # It also raises for a malformed write.
        return None
    if token_limits_types and len(set(map(_types_of, writes))) > 1:
        return None
    ids = [write.near_id if write.id is None else write.id for write in batch.objects]
    slots = _slots_of_edges(batch.edges, chooser.inverses) + [slot_for(id_) for id_ in ids if id_ is not None]
    for index, id_ in enumerate(ids, len(batch.edges)):
        if id_ is None:  # Its id may be minted in any slot.
            slots.insert(index, slots[0] if slots else 0)
    return split_by_shard(chooser, slots)


def write_in_parts(batch: WriteRequest, places: Places) -> Steps[WriteReply]:
    """As when a node forwards them, one shard's writes can fail while the others stand."""
    edges, requests = len(batch.edges), list[Request]()
    for part in places:
        own_edges = [batch.edges[index] for index in part if index < edges]
        own_objects = [batch.objects[index - edges] for index in part if index >= edges]
        requests.append(RoutedWrite(WriteRequest(own_edges, own_objects), False, None))
    replies = yield requests
    written = [reply for reply in replies if isinstance(reply, WriteReply)]
    if not written:
        raise max(replies, key=lambda error: isinstance(error, OutcomeUnknown))
    results = in_order(places, map(_results_of, places, replies))
    return WriteReply(results[:edges], results[edges:], merge_tickets(*[reply.ticket for reply in written]))


def _results_of(part: list[int], reply: WriteReply | BaseException) -> list[WriteResult]:
    if isinstance(reply, WriteReply):
        return reply.edges + reply.objects
    if not isinstance(reply, TaoError | ClientClosed):
        raise reply
    failure = (reply if isinstance(reply, TaoError) else Unavailable(str(reply))).as_failure()
    return [WriteResult(False, 0, 0, failure) for _ in part]


def _types_of(write: EdgeWrite | ObjectWrite) -> tuple[int | None, int | None]:
    return (write.assoc_type, write.new_type) if isinstance(write, EdgeWrite) else (None, write.object_type)


def _slots_of_edges(edges: list[EdgeWrite], inverses: dict[int, int]) -> list[int]:
    """Writes that touch one list must keep their order, so they all get the slot of one of them.

    A write also touches a list of its `to_id` if its type has an inverse. One that has just been declared is
    not known here yet, so an edge and its reverse are kept together whatever their types.
    """
    parents: dict[int, int] = {}

    def root_of(id_: int) -> int:
        while (parent := parents.get(id_, id_)) != id_:
            parents[id_] = id_ = parents.get(parent, parent)
        return id_

    pairs = {(edge.from_id, edge.to_id) for edge in edges}
    for edge in edges:
        if edge.assoc_type in inverses or (edge.to_id, edge.from_id) in pairs:
            parents[root_of(edge.to_id)] = root_of(edge.from_id)
    return [slot_for(root_of(edge.from_id)) for edge in edges]
