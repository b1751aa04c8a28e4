"""One call in progress: which slot it is about, and what to send to the node that was chosen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import index
from time import monotonic
from typing import Any, Generic, TypeVar

from tao.client.calls import READ_BATCH, WRITE_BATCH, Call
from tao.client.own_writes import OwnWrites
from tao.client.routing import Node
from tao.errors import InvalidArgument, error_for
from tao.slots import slot_of
from tao.wire.messages import ErrorCode, Freshness, Query, ReadReply, ReadRequest, WriteReply, WriteRequest

R = TypeVar("R")

_NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)


def slot_for(id_: int) -> int:
    try:
        return slot_of(index(id_))
    except TypeError:
        raise InvalidArgument(f"an id must be an int, not {type(id_).__name__}") from None


class Request(Generic[R]):
    """`encode` and `decode` run once for each attempt."""

    __slots__ = ()
    is_write = False
    spreads = False
    # The first one decides the route. Empty if any node will do.
    slots: Sequence[int]

    def encode(self, node: Node, own: OwnWrites, sequence_id: int) -> bytes:
        raise NotImplementedError

    def decode(self, node: Node, own: OwnWrites, reply: bytes) -> R:
        raise NotImplementedError


class Plain(Request[R]):
    """A call that no cache is involved in."""

    def __init__(self, call: Call[R], argument: object) -> None:
        self.slots = ()
        self._call = call
        self._argument = argument

    def encode(self, node: Node, own: OwnWrites, sequence_id: int) -> bytes:
        return self._call.encode(sequence_id, (self._argument,))

    def decode(self, node: Node, own: OwnWrites, reply: bytes) -> R:
        self.answered_by = node
        return self._call.decode(reply)


@dataclass(frozen=True, slots=True)
class Question(Generic[R]):
    """A kind of read, as queries, and as the faster basic call if there is one."""

    basic: Call[R] | None
    # Both take the read's arguments; `answer` takes the reply before them.
    queries: Callable[..., list[Query]]
    answer: Callable[..., R]
    want_hot: bool | None = None


class Read(Request[R]):
    __slots__ = ("_args", "_basic", "_question", "_sent_at", "_strong", "_ticket", "slots")
    spreads = True

    def __init__(
        self,
        question: Question[R],
        args: tuple[Any, ...],
        slots: Sequence[int],
        strong: bool,
        ticket: bytes | None,
    ) -> None:
        self.slots = slots
        self._question = question
        self._args = args
        self._strong = strong
        self._ticket = ticket

    def encode(self, node: Node, own: OwnWrites, sequence_id: int) -> bytes:
        freshness = Freshness(strong=True) if self._strong else own.demand(node, self.slots)
        if self._ticket is not None:
            freshness = freshness or Freshness()
            freshness.tickets = [*(freshness.tickets or ()), self._ticket]
        self._basic = self._question.basic if freshness is None else None
        if self._basic is not None:
            return self._basic.encode(sequence_id, self._args)
        self._sent_at = monotonic()
        request = ReadRequest(self._question.queries(*self._args), freshness, self._question.want_hot)
        return READ_BATCH.encode(sequence_id, (request,))

    def decode(self, node: Node, own: OwnWrites, reply: bytes) -> R:
        if self._basic is not None:
            return self._basic.decode(reply)
        batch: ReadReply = READ_BATCH.decode(reply)
        if not batch.degraded and node.distinct:
            node.current_at = self._sent_at
        return self._question.answer(batch, *self._args)


class Write(Request[WriteReply]):
    is_write = True

    def __init__(self, batch: WriteRequest) -> None:
        self._batch = batch
        if batch.edges:
            first: int | None = batch.edges[0].from_id
        elif batch.objects:
            first = batch.objects[0].near_id if batch.objects[0].id is None else batch.objects[0].id
        else:
            first = None
        self.slots = () if first is None else (slot_for(first),)

    def encode(self, node: Node, own: OwnWrites, sequence_id: int) -> bytes:
        self._sent_at = monotonic()
        return WRITE_BATCH.encode(sequence_id, (self._batch,))

    def decode(self, node: Node, own: OwnWrites, reply: bytes) -> WriteReply:
        written = WRITE_BATCH.decode(reply)
        results = written.edges + written.objects
        # Only a batch that was refused whole is tried again: resending a part could reorder its writes.
        refusal = results[0].error if results else None
        if refusal and all(result.error and result.error.code in _NOT_APPLIED for result in results):
            raise error_for(refusal.code, refusal.message)
        own.record(written.ticket, node, self._touched(written), self._sent_at)
        return written

    def _touched(self, written: WriteReply) -> Iterator[int]:
        for edge in self._batch.edges:
            yield slot_for(edge.from_id)
            yield slot_for(edge.to_id)  # The type may have an inverse.
        for write, result in zip(self._batch.objects, written.objects, strict=False):
            yield slot_for(result.id if write.id is None else write.id)
