"""The largest writes. Each function gives a request that has something to change at every sending."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

from benchmarks.parts.large.requests import (
    MAX_BATCH,
    MESSAGE_BYTES,
    MOST_FIELDS,
    LargeRequest,
    Space,
    blob,
    long_ids,
    rank_of,
    short_fields,
)
from tao import EdgeAction, ObjectAction, ObjectQuery, Order, PageQuery
from tests.support import run_tao
from tests.support.raw import idl

_WRITE_BYTES = 50  # Of an edge's write in the binary protocol, without its data.


def edges(space: Space, lists: int = MAX_BATCH, data: bytes | None = None) -> LargeRequest:
    from_ids = range(min(lists, space.batch))

    def arguments(sending: int) -> tuple:
        to_ids = long_ids(space.batch, sending * space.batch)
        writes = [
            idl().EdgeWrite(int(EdgeAction.PUT), space.type, from_id, to_id, data, rank=rank_of(to_id))
            for from_id, to_id in zip(cycle(from_ids), to_ids)
        ]
        return (idl().WriteRequest(writes, []),)

    orders = [Order.NEWEST_FIRST, Order.BY_RANK] if lists == 1 else [Order.NEWEST_FIRST]
    pages = [PageQuery(space.type, id_, 1000, order, ids_only=True) for id_ in from_ids for order in orders]
    return LargeRequest("writeBatch", arguments, partial(_all_applied, space.batch), to_cache=pages)


def edges_with_inverses(space: Space) -> LargeRequest:
    run_tao("type", "set", space.type, "--inverse", space.type + 1000, "--db", space.node.db_url)
    return edges(space)


def many_fields(space: Space, *, spread: bool) -> LargeRequest:
    count = space.batch if spread else 1
    names = short_fields(max(1, space.lab.sized(MOST_FIELDS) // count))
    return _put_objects(space, count, lambda sending: dict.fromkeys(names, idl().Value(integer=sending)))


def large_objects(space: Space) -> LargeRequest:
    data = blob(space.lab.sized(10**6))
    count = MESSAGE_BYTES // 10**6
    return _put_objects(space, count, lambda sending: {"blob": idl().Value(blob=data + b"%d" % sending)})


def _put_objects(space: Space, count: int, fields_for: Callable[[int], dict]) -> LargeRequest:
    ids = space.object_ids(count)

    def arguments(sending: int) -> tuple:
        fields = fields_for(sending)
        writes = [idl().ObjectWrite(int(ObjectAction.PUT), id_, space.type, fields) for id_ in ids]
        return (idl().WriteRequest([], writes),)

    queries = list(map(ObjectQuery, ids))
    return LargeRequest("writeBatch", arguments, partial(_all_applied, len(ids)), to_cache=queries)


def _all_applied(count: int, reply: Any) -> bool:
    return [result.applied for result in reply.edges + reply.objects] == [True] * count


KINDS: dict[str, Callable[[Space], LargeRequest]] = {
    "Write of 10,000 edges to as many lists": edges,
    "Write of 10,000 edges to one list": partial(edges, lists=1),
    "Write of 10,000 edges with inverses": edges_with_inverses,
    "Write of 10,000 edges with 15 MB of data": partial(
        edges, lists=100, data=blob(MESSAGE_BYTES // MAX_BATCH - _WRITE_BYTES)
    ),
    "Write of 190,000 fields in 10,000 objects": partial(many_fields, spread=True),
    "Write of 190,000 fields in one object": partial(many_fields, spread=False),
    "Write of 15 objects of 1 MB": large_objects,
}
