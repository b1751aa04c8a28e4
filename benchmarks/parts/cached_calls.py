"""The data for the cached calls, and each call as it is put to tao and to Redis.

Pages, time ranges, counts and membership use a sorted set of eight-byte ids, scored by time. Pages by rank
use a second set, scored by rank. multiGetCount is one MGET of stored counts, and an object is a GET of its
fields in MessagePack. Ranks are random. Ids are random and 62 bits long, the worst case for the compact
protocol.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec import msgpack
from redis import Redis

from benchmarks.measuring.encoding import FRAMED_BINARY, Encoding, Exchange, resp
from benchmarks.systems.lookaside import list_key, member
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, RedisServer, connect, store
from tao import Client, EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, to_values
from tests.support import NodeProcess
from tests.support.raw import idl

EDGES = 200
_FIELDS = {"name": "a name of usual length", "visits": 12345}


def random_lists(count: int) -> dict[int, list[int]]:
    """toIds by fromId, newest first. Ids use all of their bytes, which is the worst case for compact."""
    ids, seeded = range(1, 2**62), random.Random(0)
    return {from_id: seeded.sample(ids, EDGES) for from_id in seeded.sample(ids, count)}


def time_scores(to_ids: list[int]) -> dict[bytes, int]:
    return {member(to_id): NEWEST_MS - age for age, to_id in enumerate(to_ids)}


@dataclass(frozen=True)
class CachedRead:
    method: str
    arguments: tuple
    answer: object
    command: list[bytes]
    redis_answer: object

    def for_tao(self, transport: Encoding = FRAMED_BINARY) -> Exchange:
        return transport.exchange(self.method, self.arguments, self.answer)

    def for_redis(self) -> Exchange:
        return resp(self.command), resp(self.redis_answer)


class Subject:
    """One id, with its list and its object."""

    def __init__(self, id_: int, lists: dict[int, list[int]]) -> None:
        seeded = random.Random(id_)
        self._id, self._to_ids = id_, lists[id_]
        self._head, self._key = (ASSOC_TYPE, id_), list_key(ASSOC_TYPE, id_)
        # No two are equal, because Redis orders ties by member and tao by time.
        self._ranks = dict(zip(self._to_ids, seeded.sample(range(10**6), EDGES), strict=True))
        self._age = seeded.randrange(EDGES)
        self._others = seeded.choices(list(lists), k=10)
        self._ticket = self._object_reply = None

    def edge_writes(self) -> list[EdgeWrite]:
        return [
            EdgeWrite(EdgeAction.PUT, *self._head, to_id, time=NEWEST_MS - age, rank=self._ranks[to_id])
            for age, to_id in enumerate(self._to_ids)
        ]

    def store_object(self, client: Client, stock_client: Any) -> None:
        write = ObjectWrite(ObjectAction.PUT, self._id, 1, to_values(_FIELDS))
        self._ticket = client.write_batch((), [write]).ticket
        # Its version and time are the server's to choose.
        self._object_reply = stock_client.readBatch(self._object_request())
        fields = self._object_reply.results[0].graphObject.fields
        if fields != {"name": idl().Value(text=_FIELDS["name"]), "visits": idl().Value(_FIELDS["visits"])}:
            raise RuntimeError(f"object {self._id} is not as it was stored: {self._object_reply}")

    def store_in_redis(self, client: Redis) -> None:
        client.zadd(self._key, time_scores(self._to_ids))
        client.zadd(b"r" + self._key, {member(to_id): rank for to_id, rank in self._ranks.items()})
        client.mset({b"n" + self._key: EDGES, b"o:%d" % self._id: msgpack.encode(_FIELDS)})

    def page(self, limit: int) -> CachedRead:
        page, command = self._to_ids[:limit], [b"ZREVRANGE", self._key, b"0", b"%d" % (limit - 1)]
        return CachedRead("listAssoc", (*self._head, 0, limit), page, command, list(map(member, page)))

    def count(self) -> CachedRead:
        return CachedRead("getAssocCount", self._head, EDGES, [b"ZCARD", self._key], EDGES)

    def membership(self) -> CachedRead:
        to_id, score = self._to_ids[self._age], b"%d" % (NEWEST_MS - self._age)
        return CachedRead("isAssoc", (*self._head, to_id), True, [b"ZSCORE", self._key, member(to_id)], score)

    def filter(self) -> CachedRead:
        asked = [self._to_ids[self._age], *range(-9, 0)]
        scores = [b"%d" % (NEWEST_MS - self._age), *[None] * 9]
        command = [b"ZMSCORE", self._key, *map(member, asked)]
        return CachedRead("filterAssoc", (*self._head, asked), asked[:1], command, scores)

    def rank_page(self) -> CachedRead:
        page = sorted(self._ranks, key=self._ranks.get, reverse=True)[:50]
        command = [b"ZREVRANGEBYSCORE", b"r" + self._key, b"+inf", b"0", b"LIMIT", b"0", b"50"]
        return CachedRead("listAssocByRank", (*self._head, 0, 0, 50), page, command, list(map(member, page)))

    def time_range(self) -> CachedRead:
        high, low, page = NEWEST_MS - 20, NEWEST_MS - 69, self._to_ids[20:70]
        arguments = (*self._head, high, low, 100)
        command = [b"ZREVRANGEBYSCORE", self._key, b"%d" % high, b"%d" % low, b"LIMIT", b"0", b"100"]
        return CachedRead("getAssocTimeRange", arguments, page, command, list(map(member, page)))

    def counts(self) -> CachedRead:
        counts = [idl().AssocCount(id_, EDGES) for id_ in self._others]
        command = [b"MGET", *(b"n" + list_key(ASSOC_TYPE, id_) for id_ in self._others)]
        return CachedRead("multiGetCount", (ASSOC_TYPE, self._others), counts, command, [b"%d" % EDGES] * 10)

    def graph_object(self, *, with_ticket: bool = False) -> CachedRead:
        request = self._object_request(idl().Freshness([self._ticket]) if with_ticket else None)
        command = [b"GET", b"o:%d" % self._id]
        return CachedRead("readBatch", (request,), self._object_reply, command, msgpack.encode(_FIELDS))

    def _object_request(self, freshness: object = None) -> object:
        return idl().ReadRequest([idl().Query(graphObject=idl().ObjectQuery(self._id))], freshness)


Call = Callable[[Subject], CachedRead]


def stored_subjects(count: int, node: NodeProcess, baselines: list[RedisServer]) -> list[Subject]:
    lists = random_lists(count)
    subjects = [Subject(id_, lists) for id_ in lists]
    store(node, (write for subject in subjects for write in subject.edge_writes()))
    with connect(node) as client, node.thrift() as stock_client:
        for subject in subjects:
            subject.store_object(client, stock_client)
    for baseline in baselines:
        with baseline.connect() as client:
            for subject in subjects:
                subject.store_in_redis(client)
    return subjects
