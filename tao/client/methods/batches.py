"""The general calls, of which the methods for edges and objects are uses."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import attrgetter
from typing import Any, SupportsIndex, TypeVar

from tao.client.methods.arguments import AnyQuery, as_edge_writes, as_object_writes, as_query, listed
from tao.client.methods.base import BaseClient, RequestId, operation
from tao.client.methods.splitting import in_order, read_in_parts, split_by_shard, split_writes, write_in_parts
from tao.client.requests.attempts import ReadKind, RoutedRead, slot_for
from tao.client.requests.steps import Steps, Work
from tao.client.writes.kinds import RoutedWrite
from tao.client.writes.resends import checked_request_id
from tao.messages.public import (
    EdgeWrite,
    ObjectWrite,
    Query,
    ReadReply,
    WriteReply,
    WriteRequest,
    WriteResult,
)
from tao.model.errors import InvalidArgument, error_for

R = TypeVar("R")

DEFAULT_PAGE_SIZE = 1000

was_applied: Callable[[WriteResult], bool] = attrgetter("applied")

_BATCH: ReadKind[ReadReply] = ReadKind(None, lambda queries: queries, lambda reply, _: reply)


class BatchMethods(BaseClient):
    @operation
    def write_batch(
        self,
        edges: Iterable[EdgeWrite] = (),
        objects: Iterable[ObjectWrite] = (),
        *,
        atomic: bool = False,
        request_id: RequestId = None,
    ) -> Steps[WriteReply]:
        """Any mix of writes: look at each result's `error`.

        With `atomic`, they must share a slot, and all are applied or none. Any failure is then raised, and
        its `write_index` says which write caused it, if one did.
        """
        batch = WriteRequest(as_edge_writes(edges), as_object_writes(objects), checked_request_id(request_id))
        places = None if atomic else split_writes(self._state.chooser, batch, self._credentials.limits_types)
        with self._writing(batch):
            if places is None:
                reply: WriteReply = yield RoutedWrite(batch, atomic, None)
            else:
                reply = yield from write_in_parts(batch, places)
        if atomic and (
            failure := next((each.error for each in reply.edges + reply.objects if each.error), None)
        ):
            error = error_for(failure.code, failure.message)
            error.write_index = reply.failed_write
            raise error
        return reply

    @operation
    def read_batch(
        self, queries: Iterable[AnyQuery], *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[ReadReply]:
        """Any mix of queries, across lists and shards, in one round trip."""
        return self._read_batch(queries, strong, ticket, lambda reply: reply)

    def _read_batch(
        self,
        queries: Iterable[AnyQuery],
        strong: bool,
        ticket: bytes | None,
        answer: Callable[[ReadReply], R],
    ) -> Steps[R]:
        wrapped, chooser = [as_query(query) for query in listed("queries", queries)], self._state.chooser
        places = split_by_shard(chooser, list(map(_first_slot, wrapped))) if chooser.max_batch else None
        if places is None:
            return answer((yield _read(wrapped, strong, ticket)))

        def join(replies: list[ReadReply]) -> ReadReply:
            results = in_order(places, [reply.results for reply in replies])
            return ReadReply(results, any(reply.degraded for reply in replies))

        read = partial(_read, strong=strong, ticket=ticket)
        return answer((yield from read_in_parts(wrapped, places, read, join)))

    def _read_one(self, query: AnyQuery, strong: bool, ticket: bytes | None) -> RoutedRead:
        return _read([as_query(query)], strong, ticket)

    def _write(
        self, write: EdgeWrite | ObjectWrite, request_id: RequestId, answer: Callable[[WriteResult], R]
    ) -> Work[R]:
        edges, objects = ([write], []) if isinstance(write, EdgeWrite) else ([], [write])
        batch = WriteRequest(edges, objects, checked_request_id(request_id))
        request = RoutedWrite(batch, False, answer)
        return request if self._local is None else self._past_local_cache(request, batch)

    def _past_local_cache(self, request: RoutedWrite, batch: WriteRequest) -> Steps[Any]:
        with self._writing(batch):
            return (yield request)

    def _writing(self, batch: WriteRequest) -> AbstractContextManager[None]:
        return nullcontext() if self._local is None else self._local.writing(batch.edges)


def whole_result(result: WriteResult) -> WriteResult:
    return result


def checked_page_size(page_size: int) -> int:
    if not isinstance(page_size, SupportsIndex):
        raise InvalidArgument(f"page_size must be an int, not {type(page_size).__name__}")
    if page_size < 1:  # Empty pages would never reach the end.
        raise InvalidArgument(f"page_size must be at least 1, not {page_size}")
    return page_size


def _read(queries: list[Query], strong: bool, ticket: bytes | None) -> RoutedRead:
    slots = [slot_for(id_) for query in queries for id_ in _ids_of(query)]
    return RoutedRead(_BATCH, (queries,), slots, strong, ticket)


def _first_slot(query: Query) -> int:
    about = query.page or query.count or query.lookup
    return slot_for(next(_ids_of(query), 0) if about is None else about.from_id)


def _ids_of(query: Query) -> Iterator[int]:
    if query.graph_object:
        yield query.graph_object.id
    elif query.combine:
        for named in (*query.combine.all_of, *query.combine.any_of, *query.combine.none_of):
            yield named.from_id
    elif about := query.page or query.lookup or query.count or query.intersect:
        yield about.from_id
        if query.intersect:
            yield query.intersect.other_id
