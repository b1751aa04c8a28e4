"""A write in progress, and what its reply adds to the client's own writes."""

from collections.abc import Iterator
from typing import Any

from tao.client.requests.attempts import Request, slot_for
from tao.client.requests.calls import WRITE_ATOMIC, WRITE_BATCH, CallCodec
from tao.client.requests.own_writes import OwnWrites
from tao.client.requests.routing import KnownNode
from tao.messages.public import ErrorCode, WriteReply, WriteRequest
from tao.model.errors import error_for
from tao.model.tickets import decode_tickets

_NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)


class RoutedWrite(Request):
    def __init__(self, batch: WriteRequest, atomic: bool = False) -> None:
        self._batch = batch
        self._call = WRITE_ATOMIC if atomic else WRITE_BATCH
        if batch.edges:
            first: int | None = batch.edges[0].from_id
        elif batch.objects:
            first = batch.objects[0].near_id if batch.objects[0].id is None else batch.objects[0].id
        else:
            first = None
        super().__init__(() if first is None else (slot_for(first),), None, True)

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        return self._call.encode(sequence_id, (self._batch,))

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> WriteReply:
        written: WriteReply = self._call.decode(reply)
        results = written.edges + written.objects
        # Only a batch that was refused whole is tried again: resending a part could reorder its writes.
        refusal = results[0].error if results else None
        if refusal and all(result.error and result.error.code in _NOT_APPLIED for result in results):
            raise error_for(refusal.code, refusal.message)
        own.record(written.ticket, node, self._touched(written), self.sent_at)
        return written

    def _touched(self, written: WriteReply) -> Iterator[int]:
        for edge in self._batch.edges:
            yield slot_for(edge.from_id)
            yield slot_for(edge.to_id)  # The type may have an inverse.
        for write, result in zip(self._batch.objects, written.objects, strict=False):
            yield slot_for(result.id if write.id is None else write.id)


class RoutedRemoval(Request):
    def __init__(self, call: CallCodec, request: object, id_: int) -> None:
        self._call, self._request = call, request
        super().__init__((slot_for(id_),), None, True)

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        return self._call.encode(sequence_id, (self._request,))

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        removed = self._call.decode(reply)
        if decode_tickets([removed.ticket]) is None:  # Its inverses may be in any slots.
            own.adopt(removed.ticket)
        else:
            own.record(removed.ticket, node, (), self.sent_at)
        return removed
