"""The private servers that a run starts, and how data gets into tao."""

import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import redis

import tao
from benchmarks.systems.baselines import Baseline, find_baselines
from tao import EdgeAction, EdgeWrite, ObjectWrite, WriteReply
from tests.support import Child, MySQLServer, NodeProcess, free_port, run_tao

ASSOC_TYPE = 1
INVERSE_TYPE = 2
NEWEST_MS = 1_700_000_000_000

_LOADERS = 2
_DURABLE = ("--innodb-flush-log-at-trx-commit=1", "--sync-binlog=1")
_LARGE = (
    "--innodb-buffer-pool-size=4G",
    "--loose-innodb-log-file-size=1G",
    "--loose-innodb-redo-log-capacity=1G",
)


class RedisServer(Child):
    """Without persistence, as a cache in front of MySQL would be run."""

    def __init__(self, baseline: Baseline) -> None:
        self.port = free_port()
        self._own_bytes = 0
        options = ["--bind", "127.0.0.1", "--port", self.port, "--save", "", "--appendonly", "no"]
        super().__init__(baseline.name, [baseline.program, *options, "--maxmemory-policy", "allkeys-lru"])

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
    only: Sequence[str] = ()
    stack: ExitStack = field(default_factory=ExitStack)

    def sized(self, full: int, least: int = 1) -> int:
        return max(least, round(full * self.scale))

    @property
    def is_trial(self) -> bool:
        """Too small to measure anything, so not worth a large log or a new server for each part."""
        return self.scale < 0.01

    def choose(self, titles: Iterable[str]) -> list[str]:
        """Those that have all the words of some `--only`, or without one all of them."""
        titles, patterns = list(titles), [_words(each) for each in self.only or [""]]
        chosen = [title for title in titles if any(words <= _words(title) for words in patterns)]
        if not chosen:
            raise SystemExit("\n  ".join(["--only matches none of this part's cases:", *titles]))
        return chosen

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """Redis first."""
        return find_baselines(install=not self.is_trial)

    @cached_property
    def mysql(self) -> MySQLServer:
        return self.stack.enter_context(MySQLServer(*_DURABLE, *(() if self.is_trial else _LARGE)))

    @contextmanager
    def database(self) -> Iterator[str]:
        url = self.mysql.create_database()
        try:
            yield url
        finally:
            self.mysql.host.drop_database(url)

    @contextmanager
    def node(self, *, has_inverse: bool = False, **options: object) -> Iterator[NodeProcess]:
        """The leader of a new cluster."""
        with self.database() as url:
            run_tao("init", "--db", url)
            with NodeProcess(url, **options) as node:
                if has_inverse:
                    run_tao("type", "set", ASSOC_TYPE, "--inverse", INVERSE_TYPE, "--db", url)
                yield node

    def statements(self) -> int:
        """How many the database has been sent so far, commits included."""
        return int(self.mysql.execute("SHOW GLOBAL STATUS LIKE 'Questions'")[0][1])


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))


@contextmanager
def follower_of(leader: NodeProcess, **options: object) -> Iterator[NodeProcess]:
    with closing(NodeProcess(leader.db_url, **options)) as node:
        follow(node)
        yield node


def follow(node: NodeProcess) -> None:
    node.start(leader=False)
    node.wait_for(lambda: not node.stats().degraded, "it followed its leader")


def connect(node: NodeProcess, **options: object) -> tao.Client:
    client = tao.Client(node.address, discover=False, timeout_s=60, **options)
    client.cluster_map()  # Connecting is not what is measured.
    return client


def edge_writes(from_id: int, to_ids: Iterable[int], assoc_type: int = ASSOC_TYPE) -> Iterator[EdgeWrite]:
    """`to_ids` are newest first, a millisecond apart."""
    for age, to_id in enumerate(to_ids):
        yield EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, time=NEWEST_MS - age)


def store(
    node: NodeProcess, writes: Iterable[EdgeWrite] | Iterable[ObjectWrite], batch_size: int = 1000
) -> None:
    remaining = iter(writes)
    with connect(node) as client, ThreadPoolExecutor(_LOADERS) as threads:

        def send(batch: list) -> WriteReply:
            return (
                client.write_batch(batch)
                if isinstance(batch[0], EdgeWrite)
                else client.write_batch((), batch)
            )

        while batches := [b for _ in range(8 * _LOADERS) if (b := list(islice(remaining, batch_size)))]:
            for reply in threads.map(send, batches):
                if failed := [result for result in reply.edges + reply.objects if not result.applied]:
                    raise RuntimeError(f"tao did not store the graph: {failed[0]}")
