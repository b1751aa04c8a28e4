"""The largest reads. Each function stores its data, and gives its request."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any

from benchmarks.parts.large.requests import (
    MAX_EDGE_DATA,
    MESSAGE_BYTES,
    LargeRequest,
    Space,
    blob,
    long_ids,
    rank_of,
    short_fields,
)
from benchmarks.systems.servers import connect
from tao import EdgeAction, EdgeWrite, Order, Scalar
from tests.support.raw import idl

# In the binary protocol.
_EDGE_BYTES = 85
_SHORT_FIELD_BYTES = 12

_SLOTS_IN_A_TICKET = 64


def many_edges(space: Space) -> LargeRequest:
    edges = space.lab.sized(1000, least=2)  # As many as a node keeps of a list.
    return _four_replies_of_edges(space, MESSAGE_BYTES // (1000 * _EDGE_BYTES), edges, b"")


def large_edges(space: Space) -> LargeRequest:
    lists = space.lab.sized(MESSAGE_BYTES // (4 * MAX_EDGE_DATA))
    return _four_replies_of_edges(space, lists, 4, blob(MAX_EDGE_DATA))


def large_objects(space: Space) -> LargeRequest:
    return _four_replies_of_objects(space, MESSAGE_BYTES // 10**6, {"blob": blob(space.lab.sized(10**6))})


def wide_objects(space: Space) -> LargeRequest:
    fields = short_fields(space.lab.sized(MESSAGE_BYTES // (7 * _SHORT_FIELD_BYTES)))
    return _four_replies_of_objects(space, 7, fields)


def counts(space: Space, *, strong: bool = False) -> LargeRequest:
    space.store_lists(space.batch, 1)
    queries = [idl().Query(count=idl().CountQuery(space.type, id_)) for id_ in range(space.batch)]
    freshness = idl().Freshness(strong=True) if strong else None
    return _read_batch(queries, lambda result: result.count == 1, freshness)


def small_objects(space: Space) -> LargeRequest:
    return _read_objects(space, space.batch, short_fields(2))


def multi_get_count(space: Space) -> LargeRequest:
    space.store_lists(space.batch, 1)
    ids = list(range(space.batch))
    expected = [idl().AssocCount(id_, 1) for id_ in ids]
    return LargeRequest("multiGetCount", lambda _: (space.type, ids), lambda answer: answer == expected)


def lookup(space: Space) -> LargeRequest:
    to_ids = space.store_lists(1, space.batch)
    query = idl().Query(lookup=idl().LookupQuery(space.type, 0, sorted(to_ids)))
    return _read_batch([query], lambda result: _to_ids(result.edges) == to_ids)


def filter_assoc(space: Space) -> LargeRequest:
    to_ids = sorted(space.store_lists(1, space.batch))
    return LargeRequest(
        "filterAssoc", lambda _: (space.type, 0, to_ids), lambda answer: sorted(answer) == to_ids
    )


def intersections(space: Space, *, long: bool = False) -> LargeRequest:
    count, edges = (1, space.batch) if long else (space.batch, 5)
    to_ids = space.store_lists(count + 1, edges)
    pairs = (idl().IntersectQuery(space.type, id_, space.type, id_ + 1, edges) for id_ in range(count))
    return _read_batch([idl().Query(intersect=pair) for pair in pairs], lambda result: result.toIds == to_ids)


def page(space: Space, order: Order) -> LargeRequest:
    to_ids = space.store_lists(1, space.batch)
    expected = {
        Order.NEWEST_FIRST: to_ids,
        Order.OLDEST_FIRST: to_ids[::-1],
        Order.BY_RANK: sorted(to_ids, key=rank_of, reverse=True),
    }[order]
    query = idl().Query(page=idl().PageQuery(space.type, 0, space.batch, int(order)))
    return _read_batch([query], lambda result: _to_ids(result.edges) == expected)


def edge_scan(space: Space) -> LargeRequest:
    data = blob(MESSAGE_BYTES // 10_000 - _EDGE_BYTES)
    expected = [(to_id, data) for to_id in reversed(space.store_lists(1, space.batch, data))]

    def is_right(reply: Any) -> bool:
        found = [(edge.toId, edge.data) for edge in reply.edges]
        return found == expected[: len(found)] and _is_whole_or_goes_on(reply, len(found), len(expected))

    return LargeRequest("scanAssocs", lambda _: (idl().ScanRequest(space.type, space.batch),), is_right)


def object_scan(space: Space) -> LargeRequest:
    fields = short_fields(120)
    ids = set(space.store_objects(space.batch, fields))

    def is_right(reply: Any) -> bool:
        found = {each.id for each in reply.objects if _scalars(each) == fields} & ids
        return len(found) == len(reply.objects) and _is_whole_or_goes_on(reply, len(found), len(ids))

    return LargeRequest("scanObjects", lambda _: (idl().ScanRequest(space.type, space.batch),), is_right)


def tickets(space: Space) -> LargeRequest:
    with connect(space.node) as client:

        def longest_ticket(number: int) -> bytes:
            from_ids = range(number * _SLOTS_IN_A_TICKET, (number + 1) * _SLOTS_IN_A_TICKET)
            return client.write_batch(
                EdgeWrite(EdgeAction.PUT, space.type, id_, 1) for id_ in from_ids
            ).ticket

        distinct = [longest_ticket(number) for number in range(space.lab.sized(256))]
    freshness = idl().Freshness(list(islice(cycle(distinct), space.batch)))
    query = idl().Query(count=idl().CountQuery(space.type, 0))
    return _read_batch([query], lambda result: result.count == 1, freshness)


def pipeline(space: Space) -> LargeRequest:
    space.store_lists(1, 50)
    arguments, repeats = (space.type, 0, 0, 50), 10 * space.batch
    return LargeRequest(
        "listAssoc", lambda _: arguments, lambda answer: answer == long_ids(50), repeats=repeats
    )


def _four_replies_of_edges(space: Space, lists: int, edges: int, data: bytes) -> LargeRequest:
    expected = [(to_id, data) for to_id in space.store_lists(lists, edges, data or None)]
    queries = [idl().Query(page=idl().PageQuery(space.type, id_, edges)) for id_ in range(lists)]
    request = _read_batch(
        queries, lambda result: [(each.toId, each.data) for each in result.edges] == expected
    )
    return replace(request, connections=4)


def _four_replies_of_objects(space: Space, count: int, fields: dict[str, Scalar]) -> LargeRequest:
    return replace(_read_objects(space, count, fields), connections=4)


def _read_objects(space: Space, count: int, fields: dict[str, Scalar]) -> LargeRequest:
    queries = [idl().Query(graphObject=idl().ObjectQuery(id_)) for id_ in space.store_objects(count, fields)]
    return _read_batch(queries, lambda result: _scalars(result.graphObject) == fields)


def _read_batch(queries: list, is_right: Callable[[Any], bool], freshness: object = None) -> LargeRequest:
    return LargeRequest(
        "readBatch",
        lambda _: (idl().ReadRequest(queries, freshness),),
        lambda reply: len(reply.results) == len(queries) and all(map(is_right, reply.results)),
    )


def _is_whole_or_goes_on(reply: Any, found: int, stored: int) -> bool:
    """A scan may end early, but one that found nothing would measure nothing."""
    return found == stored or (found > 0 and reply.cursor is not None)


def _to_ids(edges: list) -> list[int]:
    return [edge.toId for edge in edges]


def _scalars(graph_object: Any) -> dict[str, Scalar]:
    return {name: value.blob or value.flag for name, value in graph_object.fields.items()}


KINDS: dict[str, Callable[[Space], LargeRequest]] = {
    "Four 15 MB replies of many edges": many_edges,
    "Four 15 MB replies of large edge data": large_edges,
    "Four 15 MB replies of large objects": large_objects,
    "Four 15 MB replies of short fields": wide_objects,
    "readBatch of 10,000 counts": counts,
    "readBatch of 10,000 strong counts": partial(counts, strong=True),
    "readBatch of 10,000 objects": small_objects,
    "multiGetCount of 10,000": multi_get_count,
    "Lookup of 10,000 ids": lookup,
    "filterAssoc of 10,000 ids": filter_assoc,
    "10,000 intersections": intersections,
    "One intersection of 10,000 edges": partial(intersections, long=True),
    "Page of 10,000, newest first": partial(page, order=Order.NEWEST_FIRST),
    "Page of 10,000, oldest first": partial(page, order=Order.OLDEST_FIRST),
    "Page of 10,000, by rank": partial(page, order=Order.BY_RANK),
    "Scan of 10,000 edges, 15 MB": edge_scan,
    "Scan of 10,000 objects of 120 short fields": object_scan,
    "10,000 tickets of 64 slots": tickets,
    "Pipeline of 100,000 pages of 50": pipeline,
}
