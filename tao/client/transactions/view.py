"""The graph as one attempt sees it. Any method may raise Unread, and then has changed nothing."""

from copy import copy, deepcopy

from tao.client.requests.calls import FIND_OBJECT, READ_BATCH, WRITE_ATOMIC
from tao.client.transactions import pages
from tao.client.transactions.edges import EdgeView
from tao.client.transactions.log import WriteLog
from tao.client.transactions.objects import ObjectView
from tao.client.transactions.reads import ReadSet, for_each
from tao.messages.public import (
    Edge,
    EdgeAction,
    EdgeWrite,
    FindReply,
    FindRequest,
    PageQuery,
    Query,
    QueryResult,
    ReadReply,
    ReadRequest,
    WriteReply,
    WriteRequest,
    WriteResult,
)
from tao.model.errors import InvalidArgument, error_for
from tao.model.limits import MAX_TRANSACTION_WRITES
from tao.model.tickets import merge_tickets
from tao.model.writes import Write


class GraphView:
    """Arguments are first encoded as if to be sent, because the codec names any value of a wrong type."""

    def __init__(self) -> None:
        self.reads = ReadSet()
        self.log = WriteLog()
        self._edges = EdgeView(self.reads, self.log)
        self._objects = ObjectView(self.reads, self.log)

    def read(self, queries: list[Query]) -> ReadReply:
        READ_BATCH.encode(0, (ReadRequest(queries),))
        return ReadReply(for_each(queries, self._answer), False)

    def find(self, request: FindRequest) -> FindReply:
        FIND_OBJECT.encode(0, (request,))
        reply = copy(self.reads.find(request))
        reply.graph_object = self._objects.find(request)
        return reply

    def write(self, batch: WriteRequest, atomic: bool) -> WriteReply:
        """With `atomic`, the first failure is raised, and none of the writes is kept."""
        if batch.request_id is not None:
            raise InvalidArgument("a write in a transaction takes no request_id")
        WRITE_ATOMIC.encode(0, (batch,))
        writes: list[Write] = [*batch.edges, *batch.objects]
        with self.log.all_or_none():
            results = for_each(writes, self._write)
            for index, result in enumerate(results if atomic else ()):
                if result.error is not None:
                    error = error_for(result.error.code, result.error.message)
                    error.write_index = index
                    raise error
        return WriteReply(results[: len(batch.edges)], results[len(batch.edges) :], merge_tickets())

    def remove(self, selections: list[PageQuery], request_id: bytes | None) -> list[Edge]:
        """Removes the edges of these pages, and returns them as they were."""
        READ_BATCH.encode(0, (ReadRequest([Query(page=each) for each in selections]),))
        found = for_each(selections, lambda query: pages.edges_of(self._edges, query))
        edges = [copy(each.edge) for some in found for each in some]
        if len(edges) >= MAX_TRANSACTION_WRITES:
            raise InvalidArgument(f"a transaction must remove fewer than {MAX_TRANSACTION_WRITES} edges")
        removals = [EdgeWrite(EdgeAction.REMOVE, each.assoc_type, each.from_id, each.to_id) for each in edges]
        self.write(WriteRequest(removals, [], request_id), True)
        return edges

    def _write(self, write: Write) -> WriteResult:
        return self._edges.write(write) if isinstance(write, EdgeWrite) else self._objects.write(write)

    def _answer(self, query: Query) -> QueryResult:
        if query.lookup:
            return pages.lookup(self._edges, query.lookup)
        if query.graph_object:
            return QueryResult(graph_object=deepcopy(self._objects.current(query.graph_object.id)))
        if query.count:
            return QueryResult(count=self._edges.count((query.count.assoc_type, query.count.from_id)))
        if query.page:
            return pages.page(self._edges, _with_plain_cursor(query.page))
        if query.intersect:
            return pages.intersection(self._edges, query.intersect)
        if query.combine:
            return pages.combination(self._edges, query.combine)
        raise InvalidArgument("this kind of query cannot be part of a transaction")


def _with_plain_cursor(query: PageQuery) -> PageQuery:
    """Pages are remembered by their queries, and a bytearray cannot be a key."""
    query = copy(query)
    query.cursor = None if query.cursor is None else bytes(query.cursor)
    return query
