"""A tao node and a Redis server that hold the same graph."""

import random
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import redis

from tests.support import Child, NodeProcess, free_port, run_tao
from tests.support.raw import idl

ASSOC_TYPE = 1
NEWEST_MS = 1_700_000_000_000


class RedisServer(Child):
    """Without persistence, as a cache in front of MySQL would be run."""

    def __init__(self) -> None:
        self.port = free_port()
        options = ["--bind", "127.0.0.1", "--port", self.port, "--save", "", "--appendonly", "no"]
        super().__init__("redis", ["redis-server", *options])

    def start(self) -> "RedisServer":
        super().start()
        self.wait_for(lambda: "Ready to accept connections" in self.output, "it listened")
        return self


@dataclass(frozen=True)
class Servers:
    graph: dict[int, list[int]]  # toIds by fromId, newest first.
    tao: NodeProcess
    redis: RedisServer


def redis_key(from_id: int) -> bytes:
    return b"%d:%d" % (ASSOC_TYPE, from_id)


def redis_member(to_id: int) -> bytes:
    """Eight bytes, as in Thrift. Decimal ids would make Redis's replies longer."""
    return struct.pack(">q", to_id)


def make_graph(lists: int, edges: int) -> dict[int, list[int]]:
    ids = range(1, 2**62)
    seeded = random.Random(0)
    return {from_id: seeded.sample(ids, edges) for from_id in seeded.sample(ids, lists)}


@contextmanager
def serving(graph: dict[int, list[int]]) -> Iterator[Servers]:
    with RedisServer() as redis_server, closing(NodeProcess(None)) as node:
        # Cached reads never reach the database, so its kind makes no difference.
        node.db_url = f"sqlite:///{node.folder / 'tao.db'}"
        run_tao("init", "--db", node.db_url)
        node.start()
        _fill_tao(node, graph)
        _fill_redis(redis_server, graph)
        yield Servers(graph, node, redis_server)


def _fill_tao(node: NodeProcess, graph: dict[int, list[int]]) -> None:
    thrift = idl()
    writes = [
        thrift.EdgeWrite(thrift.EdgeAction.PUT, ASSOC_TYPE, from_id, to_id, time=NEWEST_MS - age)
        for from_id, to_ids in graph.items()
        for age, to_id in enumerate(to_ids)
    ]
    with node.thrift() as client:
        for start in range(0, len(writes), 1000):
            results = client.writeBatch(thrift.WriteRequest(writes[start : start + 1000], [])).edges
            if failed := [result for result in results if not result.applied]:
                raise RuntimeError(f"tao did not store the graph: {failed[0]}")


def _fill_redis(server: RedisServer, graph: dict[int, list[int]]) -> None:
    with redis.Redis("127.0.0.1", server.port) as client:
        for from_id, to_ids in graph.items():
            scores = {redis_member(to_id): NEWEST_MS - age for age, to_id in enumerate(to_ids)}
            client.zadd(redis_key(from_id), scores)
