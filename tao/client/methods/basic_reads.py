"""The basic reads. Each is sent as its basic call, or as the equal query when it must demand freshness.

On every read, `strong` confirms the answer against the database, and `ticket` makes it at least as fresh as
the writes that the ticket stands for.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

from tao.client.methods.arguments import listed
from tao.client.methods.base import BaseClient, operation
from tao.client.methods.splitting import in_order, read_in_parts, split_by_shard
from tao.client.requests import calls
from tao.client.requests.attempts import ReadKind, RoutedRead, slot_for
from tao.client.requests.steps import Work
from tao.messages.public import AssocCount, CountQuery, LookupQuery, Order, PageQuery, Query, ReadReply

R = TypeVar("R")


def _edge(assoc_type: int, from_id: int, to_id: int) -> list[Query]:
    return [Query(lookup=LookupQuery(assoc_type, from_id, [to_id]))]


def _among(assoc_type: int, from_id: int, to_ids: list[int]) -> list[Query]:
    return [Query(lookup=LookupQuery(assoc_type, from_id, to_ids, ids_only=True))]


def _newest(assoc_type: int, from_id: int, offset: int, limit: int) -> list[Query]:
    return [Query(page=PageQuery(assoc_type, from_id, limit, offset=offset, ids_only=True))]


def _ranked(assoc_type: int, from_id: int, rank: int, offset: int, limit: int) -> list[Query]:
    page = PageQuery(assoc_type, from_id, limit, Order.BY_RANK, min_rank=rank, offset=offset, ids_only=True)
    return [Query(page=page)]


def _between(assoc_type: int, from_id: int, high: int, low: int, limit: int) -> list[Query]:
    return [Query(page=PageQuery(assoc_type, from_id, limit, high=high, low=low, ids_only=True))]


def _counts(assoc_type: int, from_ids: list[int]) -> list[Query]:
    return [Query(count=CountQuery(assoc_type, from_id)) for from_id in from_ids]


def _to_ids(reply: ReadReply, *_: object) -> list[int]:
    return reply.results[0].to_ids or []


def _edge_id(reply: ReadReply, *_: object) -> int:
    edges = reply.results[0].edges
    return edges[0].id if edges else 0


def _edge_data(reply: ReadReply, *_: object) -> bytes:
    edges = reply.results[0].edges
    return edges[0].data if edges else b""


def _assoc_counts(reply: ReadReply, _: int, from_ids: list[int]) -> list[AssocCount]:
    return [AssocCount(id_, result.count or 0) for id_, result in zip(from_ids, reply.results, strict=True)]


_IS_ASSOC = ReadKind(
    calls.IS_ASSOC,
    lambda assoc_type, from_id, to_id: _among(assoc_type, from_id, [to_id]),
    lambda reply, *_: bool(_to_ids(reply)),
)
_GET_ASSOC = ReadKind(calls.GET_ASSOC, _edge, _edge_id)
_GET_DATA = ReadKind(calls.GET_ASSOC_DATA, _edge, _edge_data)
_LIST = ReadKind(calls.LIST_ASSOC, _newest, _to_ids)
_LIST_BY_RANK = ReadKind(calls.LIST_ASSOC_BY_RANK, _ranked, _to_ids)
_TIME_RANGE = ReadKind(calls.GET_ASSOC_TIME_RANGE, _between, _to_ids)
_FILTER = ReadKind(calls.FILTER_ASSOC, _among, lambda reply, *_: set(_to_ids(reply)))
_COUNT = ReadKind(
    calls.GET_ASSOC_COUNT,
    lambda assoc_type, from_id: _counts(assoc_type, [from_id]),
    lambda reply, *_: reply.results[0].count or 0,
)
_MULTI_COUNT = ReadKind(calls.MULTI_GET_COUNT, _counts, _assoc_counts)


class BasicReadMethods(BaseClient):
    @operation
    def is_assoc(
        self, assoc_type: int, from_id: int, to_id: int, *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[bool]:
        """Whether there is such an edge, and it is not hidden."""
        return self._ask(_IS_ASSOC, (assoc_type, from_id, to_id), strong, ticket)

    @operation
    def get_assoc(
        self, assoc_type: int, from_id: int, to_id: int, *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[int]:
        """The edge's id, or 0."""
        return self._ask(_GET_ASSOC, (assoc_type, from_id, to_id), strong, ticket)

    @operation
    def get_assoc_data(
        self, assoc_type: int, from_id: int, to_id: int, *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[bytes]:
        """The edge's data; empty if there is no edge."""
        return self._ask(_GET_DATA, (assoc_type, from_id, to_id), strong, ticket)

    @operation
    def list_assoc(
        self,
        assoc_type: int,
        from_id: int,
        offset: int,
        limit: int,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[list[int]]:
        """The to_ids at positions offset to offset + limit - 1, newest first."""
        return self._ask(_LIST, (assoc_type, from_id, offset, limit), strong, ticket)

    @operation
    def list_assoc_by_rank(
        self,
        assoc_type: int,
        from_id: int,
        rank: int,
        offset: int,
        limit: int,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[list[int]]:
        """The to_ids of edges with at least this rank: highest first, ties newest first."""
        return self._ask(_LIST_BY_RANK, (assoc_type, from_id, rank, offset, limit), strong, ticket)

    @operation
    def get_assoc_time_range(
        self,
        assoc_type: int,
        from_id: int,
        high: int,
        low: int,
        limit: int,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[list[int]]:
        """The to_ids with low <= time <= high, newest first."""
        return self._ask(_TIME_RANGE, (assoc_type, from_id, high, low, limit), strong, ticket)

    @operation
    def filter_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_ids: Iterable[int],
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[set[int]]:
        """Those of to_ids that have an edge."""
        args = (assoc_type, from_id, listed("to_ids", to_ids))
        return RoutedRead(_FILTER, args, (slot_for(from_id),), strong, ticket)

    @operation
    def get_assoc_count(
        self, assoc_type: int, from_id: int, *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[int]:
        """The number of edges in the list, hidden ones aside."""
        return self._ask(_COUNT, (assoc_type, from_id), strong, ticket)

    @operation
    def multi_get_count(
        self, assoc_type: int, from_ids: Iterable[int], *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[list[AssocCount]]:
        """One entry for each id, in the order given, zeros and repeats included."""
        ids, chooser = listed("from_ids", from_ids), self._state.chooser

        def read(some: list[int]) -> RoutedRead:
            return RoutedRead(_MULTI_COUNT, (assoc_type, some), list(map(slot_for, some)), strong, ticket)

        places = split_by_shard(chooser, list(map(slot_for, ids))) if chooser.max_batch else None
        return read(ids) if places is None else read_in_parts(ids, places, read, partial(in_order, places))

    def _ask(self, kind: ReadKind[R], args: tuple[Any, ...], strong: bool, ticket: bytes | None) -> Work[R]:
        """A question about one list, whose arguments are numbers and start with the type and from_id."""
        slot = slot_for(args[1])
        if self._local is None or strong or ticket is not None or self._closed:
            return RoutedRead(kind, args, (slot,), strong, ticket)
        return self._local.read(kind, args, slot)
