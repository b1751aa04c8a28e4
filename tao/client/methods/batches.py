"""The general calls, of which the methods for edges and objects are uses."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import attrgetter
from time import monotonic
from typing import Any, SupportsIndex, TypeVar

from tao.client.methods.arguments import AnyQuery, as_edge_writes, as_object_writes, as_query, listed
from tao.client.methods.base import BaseClient, RequestId, operation
from tao.client.methods.splitting import (
    Places,
    in_order,
    read_in_parts,
    split_by_shard,
    split_writes,
    write_in_parts,
)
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
from tao.model.atomic.evidence import MAX_READ_S, is_atomic, pack_slots
from tao.model.errors import InvalidArgument, error_for

R = TypeVar("R")

DEFAULT_PAGE_SIZE = 1000

was_applied: Callable[[WriteResult], bool] = attrgetter("applied")

_BATCH: ReadKind[ReadReply] = ReadKind(None, lambda queries: queries, lambda reply, _: reply)
WITH_VERSIONS = ReadKind(None, _BATCH.queries, _BATCH.answer, want_versions=True)
_WITH_SEQUENCES = ReadKind(None, _BATCH.queries, _BATCH.answer, want_sequences=True)
_ATOMIC = ReadKind(None, _BATCH.queries, _BATCH.answer, is_atomic=True)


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

        With `atomic`, all are applied or none, inverses included. Any failure is then raised, and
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
        self,
        queries: Iterable[AnyQuery],
        *,
        atomic: bool = False,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[ReadReply]:
        """Any mix of queries, across lists and shards, in one round trip.

        With `atomic`, it sees all of an atomic batch or none. With `strong` too, it sees one moment.
        """
        if atomic:
            return self._read_atomically(
                [as_query(each) for each in listed("queries", queries)], strong, ticket
            )
        return self._read_batch(queries, strong, ticket, lambda reply: reply)

    def _read_atomically(self, queries: list[Query], strong: bool, ticket: bytes | None) -> Steps[ReadReply]:
        """Each shard answers its part. If their evidence shows a fracture, one node reads the whole."""
        if any(map(_is_walk, queries)):
            raise InvalidArgument("a walk or a path cannot be part of an atomic read")
        chooser, slots = self._state.chooser, list(map(_first_slot, queries))
        may_split = (
            chooser.max_batch and not strong and not any([each.combine or each.intersect for each in queries])
        )
        places = split_by_shard(chooser, slots) if may_split else None
        if places is not None:
            kind = ReadKind(None, _BATCH.queries, _BATCH.answer, is_atomic=True, part_of=pack_slots(slots))
            began = monotonic()
            replies = yield [
                _read([queries[index] for index in part], strong, ticket, kind) for part in places
            ]
            for reply in replies:
                if isinstance(reply, BaseException) and not isinstance(reply, InvalidArgument):
                    raise reply
            evidence = [reply.evidence if isinstance(reply, ReadReply) else None for reply in replies]
            if monotonic() - began <= MAX_READ_S and is_atomic(evidence):
                return _joined(places, replies)
        whole: ReadReply = yield _read(queries, strong, ticket, _ATOMIC)
        return whole

    def _read_batch(
        self,
        queries: Iterable[AnyQuery],
        strong: bool,
        ticket: bytes | None,
        answer: Callable[[ReadReply], R],
        kind: ReadKind[ReadReply] = _BATCH,
    ) -> Steps[R]:
        wrapped, chooser = [as_query(query) for query in listed("queries", queries)], self._state.chooser
        if any(map(_is_walk, wrapped)):
            return answer((yield from self._read_with_walks(wrapped, strong, ticket)))
        places = split_by_shard(chooser, list(map(_first_slot, wrapped))) if chooser.max_batch else None
        if places is None:
            return answer((yield _read(wrapped, strong, ticket, kind)))
        read = partial(_read, strong=strong, ticket=ticket, kind=kind)
        return answer((yield from read_in_parts(wrapped, places, read, partial(_joined, places))))

    def _read_with_walks(self, queries: list[Query], strong: bool, ticket: bytes | None) -> Steps[ReadReply]:
        """Only the reply says which slots a walk has read, and how fresh each was.

        Tickets for all of this client's writes would cost far more than the walk. So it asks again, with
        tickets, in the rare case that an answer is older than one of them.
        """
        own, slots = self._state.own_writes, _slots_of(queries)
        while True:
            kind = _WITH_SEQUENCES if own.has_any() and not strong else _BATCH
            asked = RoutedRead(kind, (queries,), slots, strong, ticket)
            reply: ReadReply = yield asked
            behind: set[int] = set()
            for result in reply.results:
                behind |= own.slots_behind(asked.node, result.sequences or b"")
                result.sequences = None
            if behind.issubset(slots):
                return reply
            slots = [*slots, *behind.difference(slots)]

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


def _joined(places: Places, replies: list[ReadReply]) -> ReadReply:
    results = in_order(places, [reply.results for reply in replies])
    return ReadReply(results, any(reply.degraded for reply in replies))


def _read(
    queries: list[Query], strong: bool, ticket: bytes | None, kind: ReadKind[ReadReply] = _BATCH
) -> RoutedRead:
    return RoutedRead(kind, (queries,), _slots_of(queries), strong, ticket)


def _slots_of(queries: list[Query]) -> list[int]:
    return [slot_for(id_) for query in queries for id_ in _ids_of(query)]


def _is_walk(query: Query) -> bool:
    return query.walk is not None or query.path is not None


def _first_slot(query: Query) -> int:
    about = query.page or query.count or query.lookup
    return slot_for(next(_ids_of(query), 0) if about is None else about.from_id)


def _ids_of(query: Query) -> Iterator[int]:
    if query.graph_object:
        yield query.graph_object.id
    elif query.combine:
        for named in (*query.combine.all_of, *query.combine.any_of, *query.combine.none_of):
            yield named.from_id
    elif query.walk:
        yield from query.walk.from_ids
    elif query.path:
        yield query.path.from_id
    elif about := query.page or query.lookup or query.count or query.intersect:
        yield about.from_id
        if query.intersect:
            yield query.intersect.other_id
