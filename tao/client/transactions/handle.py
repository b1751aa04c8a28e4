"""The methods of `tx`. They are the client's own, but their requests go to an attempt, and not to a node."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

from tao.client.methods.arguments import as_edge_writes, as_object_writes
from tao.client.methods.base import RequestId, operation
from tao.client.methods.basic_reads import BasicReadMethods
from tao.client.methods.edge_reads import EdgeReadMethods
from tao.client.methods.edge_writes import EdgeWriteMethods
from tao.client.methods.objects import ObjectMethods
from tao.client.methods.removals import Progress, RemovalMethods
from tao.client.methods.walks import WalkMethods
from tao.client.requests.steps import Steps, Work
from tao.client.transactions.attempt import TransactionAttempt, ViewRequest
from tao.client.transactions.view import GraphView
from tao.client.writes.resends import checked_request_id
from tao.messages.public import (
    Edge,
    EdgeWrite,
    FindReply,
    FindRequest,
    ObjectWrite,
    Order,
    PageQuery,
    Query,
    ReadReply,
    WriteReply,
    WriteRequest,
    WriteResult,
)
from tao.model.errors import InvalidArgument, error_for
from tao.model.limits import MAX_TRANSACTION_WRITES

R = TypeVar("R")


class TransactionMethods(
    BasicReadMethods, EdgeReadMethods, EdgeWriteMethods, ObjectMethods, RemovalMethods, WalkMethods
):
    def __init__(self, client: ObjectMethods, attempt: TransactionAttempt) -> None:
        """Only a client's `transaction` makes one."""
        self._client = client
        self._attempt = attempt
        self._state, self._local, self._closed = client._state, None, False

    @operation
    def write_batch(
        self,
        edges: Iterable[EdgeWrite] = (),
        objects: Iterable[ObjectWrite] = (),
        *,
        atomic: bool = False,
        request_id: RequestId = None,
    ) -> Steps[WriteReply]:
        """A write whose result has an `error` is left out.

        With `atomic`, that error is raised, and all of the batch's writes are left out.
        """
        batch = WriteRequest(as_edge_writes(edges), as_object_writes(objects), checked_request_id(request_id))
        reply: WriteReply = yield ViewRequest(lambda view: view.write(batch, atomic))
        self._attempt.replies.append(reply)
        return reply

    @operation
    def pop_assocs(
        self,
        assoc_type: int,
        from_id: int,
        limit: int = 1,
        newest: bool = False,
        *,
        request_id: RequestId = None,
    ) -> Work[list[Edge]]:
        """Removes the oldest visible edges, or the newest, and returns them."""
        order = Order.NEWEST_FIRST if newest else Order.OLDEST_FIRST
        return _removal([PageQuery(assoc_type, from_id, limit, order)], request_id)

    @operation
    def clear_assocs(
        self, assoc_type: int, from_id: int, *, progress: Progress | None = None, request_id: RequestId = None
    ) -> Steps[int]:
        """Removes the list's edges, hidden ones too, with their inverses. Returns how many."""
        both = [PageQuery(assoc_type, from_id, MAX_TRANSACTION_WRITES, hidden=each) for each in (None, True)]
        removed = len((yield _removal(both, request_id)))
        if progress is not None:
            progress(removed)
        return removed

    def transaction(self, function: object) -> NoReturn:
        raise InvalidArgument("transactions cannot be nested: pass tx to the inner function")

    def ticket(self, *ids: int) -> NoReturn:
        raise InvalidArgument("a transaction has no ticket: ask the client for one after the commit")

    def adopt_ticket(self, ticket: bytes | str) -> NoReturn:
        raise InvalidArgument("a transaction needs no ticket, because its commit checks what it has read")

    def _in_steps(self, *_: Any) -> NoReturn:
        raise InvalidArgument("purge cannot be part of a transaction: use clear_assocs and delete_object")

    def _read_atomically(self, queries: list[Query], strong: bool, ticket: bytes | None) -> Steps[ReadReply]:
        return self._read_batch(queries, strong, ticket, lambda reply: reply)

    def _read_with_walks(self, queries: list[Query], strong: bool, ticket: bytes | None) -> NoReturn:
        raise InvalidArgument(
            "a transaction cannot check a walk or a path:"
            " run it on the client, and read with tx what must not change"
        )

    def _find(self, request: FindRequest, strong: bool, ticket: bytes | None) -> Steps[FindReply]:
        reply: FindReply = yield ViewRequest(lambda view: view.find(request), strong, ticket)
        return reply

    def _write(
        self, write: EdgeWrite | ObjectWrite, request_id: RequestId, answer: Callable[[WriteResult], R]
    ) -> Work[R]:
        edges, objects = ([write], []) if isinstance(write, EdgeWrite) else ([], [write])
        batch = WriteRequest(edges, objects, checked_request_id(request_id))

        def evaluate(view: GraphView) -> R:
            reply = view.write(batch, False)
            [result] = reply.edges + reply.objects
            if result.error is not None:
                raise error_for(result.error.code, result.error.message)
            return answer(result)

        return ViewRequest(evaluate)


def _removal(selections: list[PageQuery], request_id: RequestId) -> ViewRequest:
    return ViewRequest(lambda view: view.remove(selections, checked_request_id(request_id)))
