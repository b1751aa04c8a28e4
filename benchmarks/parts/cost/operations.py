"""The operations whose cost is measured. Each call has a key that no node has seen since it started."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from benchmarks.measuring.encoding import FRAMED_BINARY, Exchange
from benchmarks.systems.servers import ASSOC_TYPE, edge_writes
from benchmarks.systems.workloads import PAGE, Graph
from tao import EdgeWrite, ObjectAction, ObjectWrite, to_values
from tests.support.raw import idl

LISTS = 100_000
_OBJECT_TYPE = 1
_VERSION_MARK = 0x0123456789ABCDEF


@dataclass(frozen=True)
class Work:
    exchanges: list[Exchange]
    # This is written first, and the leaders are then restarted so that they forget it.
    stored: Sequence[EdgeWrite] | Sequence[ObjectWrite] = ()
    # These are what each call must add, which proves that the calls were of the intended kind.
    misses_each: int = 0
    edges_each: int = 0
    only_reply_starts: bool = False


def misses(calls: int) -> Work:
    lists = Graph(calls, []).lists()
    exchanges = [
        FRAMED_BINARY.exchange("listAssoc", (ASSOC_TYPE, id_, 0, PAGE), to_ids[:PAGE])
        for id_, to_ids in lists.items()
    ]
    return Work(exchanges, list(chain.from_iterable(map(edge_writes, lists, lists.values()))), misses_each=1)


def new_edges(calls: int) -> Work:
    seeded = random.Random(0)
    edges = [(seeded.randrange(LISTS), seeded.getrandbits(62)) for _ in range(calls)]
    return Work([_add(*edge, "") for edge in edges], edges_each=1)


def changed_edges(calls: int) -> Work:
    seeded = random.Random(0)
    edges = [(seeded.getrandbits(62), seeded.getrandbits(62)) for _ in range(calls)]
    stored = [write for from_id, to_id in edges for write in edge_writes(from_id, [to_id])]
    seeded.shuffle(edges)
    return Work([_add(*edge, "changed") for edge in edges], stored)


def replaced_objects(calls: int) -> Work:
    objects = Graph(calls, []).objects
    stored = [
        ObjectWrite(ObjectAction.PUT, id_, _OBJECT_TYPE, to_values(old)) for id_, old in objects.items()
    ]
    exchanges = [_put(id_, old["name"][::-1], old["visits"] + 1) for id_, old in objects.items()]
    random.Random(0).shuffle(exchanges)
    return Work(exchanges, stored, only_reply_starts=True)


def _add(from_id: int, to_id: int, data: str) -> Exchange:
    return FRAMED_BINARY.exchange("addAssoc", (ASSOC_TYPE, from_id, to_id, data), True)


def _put(id_: int, name: str, visits: int) -> Exchange:
    """The version and the ticket cannot be predicted, so the reply is cut after `applied` and the id."""
    thrift = idl()
    fields = {"name": thrift.Value(text=name), "visits": thrift.Value(integer=visits)}
    write = thrift.ObjectWrite(action=thrift.ObjectAction.PUT, id=id_, objectType=_OBJECT_TYPE, fields=fields)
    result = thrift.WriteResult(applied=True, id=id_, version=_VERSION_MARK)
    request, reply = FRAMED_BINARY.exchange(
        "writeBatch",
        (thrift.WriteRequest(edges=[], objects=[write]),),
        thrift.WriteReply(edges=[], objects=[result], ticket=b""),
    )
    return request, reply[: reply.index(_VERSION_MARK.to_bytes(8))]
