"""Databases, replicas and real nodes, each on a simulated host of its own."""

import time

from sqlalchemy import create_mock_engine

from tao.admin.databases import add_database
from tao.admin.replicas import add_replica
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.model.errors import SetupError, TaoError
from tao.model.keys import list_key
from tao.node.assembly import Node
from tao.settings import Settings
from tao.storage.connections.database import Database
from tao.storage.statements import tables
from tests.faults.judging import feed
from tests.faults.run import SETTINGS
from tests.faults.workload import cells
from tests.simulation.mysql.server import Server
from tests.simulation.world.loop import Loop
from tests.support import wait_until
from tests.support.layouts import add_second_database, declare, keep_in_feed

REGION = "west"
_RESTART_S = 0.5


def url_of(host):
    return f"mysql://tao@{host}/tao"


class Cluster:
    """The seed chooses its shape and its nodes' settings, but for those in `times`."""

    def __init__(self, network, random, times, *, is_small):
        self.network = network
        schema = _schema()
        self.primaries = [Server(network, f"db{number}", number + 1, schema) for number in range(2)]
        self.replicas = []
        self.shards = [f"s{number}" for number in range(2 if is_small else random.choice([2, 2, 3]))]
        regions = [None, REGION] if random.random() < 0.5 else [None]
        for primary in self.primaries if REGION in regions else []:
            replica = Server(network, f"{primary.host}-{REGION}", 10 + len(self.replicas), schema)
            replica.follow(primary)
            self.replicas.append(replica)
        self.nodes = [
            Host(network, f"{shard}-{region or 'main'}-{number}", _settings(random, shard, region) | times)
            for shard in self.shards
            for region in regions
            for number in range((1 if region else 2) + (0 if is_small else random.choice([0, 1])))
        ]

    def start(self, *, is_spread):
        """With `is_spread`, each database has half of each shard's slots. Otherwise the second has none."""
        for server in self.primaries + self.replicas:
            server.start()
        init_cluster(url_of("db0"), len(self.shards))
        self.catalog = open_catalog(url_of("db0"))
        if is_spread:
            add_second_database(url_of("db0"), url_of("db1"))
        else:
            add_database(self.catalog, "db1", url_of("db1"))
        declare(url_of("db0"), **cells.LAYOUT)
        keep_in_feed(url_of("db0"), *feed.WATCHED)
        self.databases = {each.host: Database(each.host, url_of(each.host)) for each in self.primaries}
        time.sleep(0.1)  # For the replicas to catch up.
        for primary, replica in zip(self.primaries, self.replicas, strict=False):
            add_replica(self.catalog, primary.host, url_of(replica.host), REGION)
        for node in self.nodes:
            node.start()
        self.settle()

    def view(self):
        return self.catalog.read(read_view)

    def epochs(self):
        return {shard: lease.epoch for shard, lease in self.view().leases.items()}

    def leaders(self):
        """The nodes that take themselves for leaders, of a shard or in a region."""
        return [host for host in self.nodes if host.is_serving and host.node.elector.term is not None]

    def settle(self):
        def is_settled():
            view = self.view()
            return (
                not view.layout.moves
                and all(map(view.leader_of, self.shards))
                and all(host.is_serving and not host.node.follower.degraded for host in self.nodes)
            )

        wait_until(is_settled, "the cluster to settle", timeout=60, ignoring=(TaoError, SetupError))


class Host:
    """Runs one node, and starts it again if it could not start, as a service manager would."""

    def __init__(self, network, name, settings):
        self.host, self.address = name, f"{name}:9090"
        self.shard, self.region = settings["shard"], settings["region"]
        self.process = self.node = None
        self._network = network
        self._settings = Settings(listen=self.address, allow_anonymous=True, **settings)

    @property
    def is_serving(self):
        return self.node is not None and self.process.is_alive

    def has_cached(self, key):
        """Its edges, since another read may have left an entry that has only the count."""
        entry = self.node.cache.peek(list_key(*key)) if self.is_serving else None
        return entry is not None and entry.is_complete()

    def start(self):
        self.node = None
        self.process = self._network.scheduler.start_process(self.host)
        self._ended = self.process.spawn_daemon(self._serve)

    def stop(self):
        self.process.loop.call_soon(self.node.stopping.set)
        self._ended.wait()
        self.process.kill()

    def _serve(self):
        loop = Loop(self.process, self._network)
        try:
            node = Node(self._settings)
            loop.start(node.start()).result()
        except (TaoError, SetupError):
            time.sleep(_RESTART_S)
            self.process.kill()
            self.start()
            return
        self.node = node
        loop.start(node.stopping.wait()).result()
        assert not node.crashed, f"{self.host} stopped after an internal error"
        loop.start(node.stop()).result()


def _settings(random, shard, region):
    return SETTINGS | {
        "db": url_of("db0"),
        "shard": shard,
        "region": region,
        "audit_per_s": 2,
        "db_writers": random.choice([1, 4, 4]),
    }


def _schema():
    statements = [
        f"CREATE TABLE {tables.VERSION_TABLE} (version_num PRIMARY KEY)",
        f"INSERT INTO {tables.VERSION_TABLE} VALUES ('{tables.REVISION}')",
    ]
    engine = create_mock_engine("sqlite://", lambda ddl, _: statements.append(str(ddl.compile(engine))))
    tables.metadata.create_all(engine, checkfirst=False)
    # Indexes come in the order of a set of objects, and that order can decide SQLite's choice among them.
    return ";".join(sorted(statements, key=lambda each: (not each.strip().startswith("CREATE TABLE"), each)))
