"""The private servers that a run starts, and how data gets into tao."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import redis

import tao
from tao.catalog.setup import init_cluster
from tao.wire.messages import EdgeAction, EdgeWrite, ObjectWrite, WriteReply
from tests.support import Child, MySQLServer, NodeProcess, free_port

ASSOC_TYPE = 1
NEWEST_MS = 1_700_000_000_000

_BATCH = 1000
_LOADERS = 2
_MYSQL_OPTIONS = (
    "--innodb-flush-log-at-trx-commit=1",
    "--innodb-buffer-pool-size=4G",
    "--loose-innodb-log-file-size=1G",
)


class RedisServer(Child):
    """Without persistence, as a cache in front of MySQL would be run."""

    def __init__(self) -> None:
        self.port = free_port()
        self._own_bytes = 0
        options = ["--bind", "127.0.0.1", "--port", self.port, "--save", "", "--appendonly", "no"]
        super().__init__("redis", ["redis-server", *options, "--maxmemory-policy", "allkeys-lru"])

    def start(self) -> "RedisServer":
        super().start()
        self.wait_for(lambda: "Ready to accept connections" in self.output, "it listened")
        return self

    def connect(self) -> redis.Redis:
        return redis.Redis("127.0.0.1", self.port, protocol=2, single_connection_client=True)

    def empty(self) -> None:
        with self.connect() as client:
            client.flushall()
        self._own_bytes += self.used_bytes()

    def used_bytes(self) -> int:
        """Its growth since it was last emptied, without clients' buffers."""
        with self.connect() as client:
            memory = client.info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] - self._own_bytes


@dataclass
class Lab:
    """The size of a run, and the one database server that both sides of a comparison share."""

    rounds: int
    scale: float
    stack: ExitStack = field(default_factory=ExitStack)

    def sized(self, full: int, least: int = 1) -> int:
        return max(least, round(full * self.scale))

    @property
    def is_trial(self) -> bool:
        """Too small to measure anything, so not worth a large log or a new server for each part."""
        return self.scale < 0.01

    @cached_property
    def mysql(self) -> MySQLServer:
        return self.stack.enter_context(MySQLServer(*_MYSQL_OPTIONS[: 1 if self.is_trial else None]))

    @contextmanager
    def database(self) -> Iterator[str]:
        url = self.mysql.create_database()
        try:
            yield url
        finally:
            self.mysql.host.drop_database(url)

    @contextmanager
    def node(self, **options: object) -> Iterator[NodeProcess]:
        """The leader of a new cluster."""
        with self.database() as url:
            init_cluster(url)
            with NodeProcess(url, **options) as node:
                yield node

    def statements(self) -> int:
        """How many the database has been sent so far, commits included."""
        return int(self.mysql.execute("SHOW GLOBAL STATUS LIKE 'Questions'")[0][1])


@contextmanager
def follower_of(leader: NodeProcess) -> Iterator[NodeProcess]:
    with closing(NodeProcess(leader.db_url)) as node:
        node.start(leader=False)
        node.wait_for(lambda: not node.stats().degraded, "it followed its leader")
        yield node


def connect(node: NodeProcess, **options: object) -> tao.Client:
    client = tao.Client(node.address, discover=False, timeout_s=60, **options)
    client.cluster_map()  # Connecting is not what is measured.
    return client


def edge_writes(from_id: int, to_ids: Iterable[int], assoc_type: int = ASSOC_TYPE) -> Iterator[EdgeWrite]:
    """`to_ids` are newest first, a millisecond apart."""
    for age, to_id in enumerate(to_ids):
        yield EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, time=NEWEST_MS - age)


def store(node: NodeProcess, writes: Iterable[EdgeWrite] | Iterable[ObjectWrite]) -> None:
    remaining = iter(writes)
    with connect(node) as client, ThreadPoolExecutor(_LOADERS) as threads:

        def send(batch: list) -> WriteReply:
            return (
                client.write_batch(batch)
                if isinstance(batch[0], EdgeWrite)
                else client.write_batch((), batch)
            )

        while batches := [batch for _ in range(8 * _LOADERS) if (batch := list(islice(remaining, _BATCH)))]:
            for reply in threads.map(send, batches):
                if failed := [result for result in reply.edges + reply.objects if not result.applied]:
                    raise RuntimeError(f"tao did not store the graph: {failed[0]}")
