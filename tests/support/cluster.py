"""A cluster of real processes on one catalog database."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

from tao import Client
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tests.support.nodes import NodeProcess, run_tao
from tests.support.proxy import Proxy
from tests.support.waiting import wait_until


class Cluster:
    """`with Cluster(empty_database_url, shards=2, nodes=2, lease_s=1) as cluster:` gives a settled cluster.

    `nodes` is for each shard. Other keywords go to every NodeProcess. With `proxied`, each node reaches the
    catalog's database through its `db_link`, and other nodes reach it through its `peer_link`. A node's
    `address` is always the direct one, and `advertised` the one in the catalog.
    """

    def __init__(self, url, *, shards=1, nodes=2, proxied=False, **options):
        self.url = url
        self.nodes = []
        self._proxied = proxied
        self._options = options
        self._stack = ExitStack()
        try:
            init_cluster(url, shards)
            self.catalog = self._stack.enter_context(open_catalog(url))
            self._start([self._make(f"s{shard}") for shard in range(shards) for _ in range(nodes)])
            self.settle()
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, error_type, error, traceback):
        if error is not None:
            for node in self.nodes:
                error.add_note(f"--- log of {node.name} ---\n{node.log_tail()}")
        self.close()

    def close(self):
        self._stack.close()

    def add_nodes(self, shard="s0", count=1, **options):
        """Returns them once they listen. The shard must exist."""
        return self._start([self._make(shard, **options) for _ in range(count)])

    def remove_node(self, node):
        self.nodes.remove(node)
        node.close()

    def view(self):
        """The catalog, as it is now."""
        return self.catalog.read(read_view)

    def leader(self, shard="s0"):
        """Waits until a running node holds the shard's lease."""

        def holder():
            address = self.view().leader_of(shard)
            return next((node for node in self.nodes if node.advertised == address and node.running), None)

        return wait_until(holder, f"shard {shard} to have a leader")

    def followers(self, shard="s0"):
        leader = self.leader(shard)
        return [node for node in self.nodes if node.shard == shard and node is not leader and node.running]

    def settle(self, timeout=60):
        """Waits until the running nodes agree with the catalog, and none is degraded. None may be paused."""

        def settled():
            view = self.view()
            alive = {node.address for node in view.nodes}
            for node in self.nodes:
                if node.running and node.shard in view.leases:
                    stats, leader = node.stats(), view.leader_of(node.shard)
                    assert leader and node.advertised in alive and not stats.degraded, stats
                    assert stats.leader == (leader == node.advertised), stats
                    assert stats.counters["map_version"] == view.layout.version, stats
            return True

        wait_until(settled, "the cluster to settle", timeout=timeout, ignoring=Exception)

    def client(self, **options):
        """A routing client, closed with the cluster. `node.thrift()` talks to one node alone."""
        addresses = [node.address for node in self.nodes if node.running]
        return self._stack.enter_context(Client(addresses, **options))

    def tao(self, *args, **options):
        """Runs a cluster command: `cluster.tao("status", "--json").stdout`."""
        return run_tao(*args, env={"TAO_DB": self.url}, **options)

    def _make(self, shard, **options):
        node = self._stack.enter_context(closing(Member(self.url, shard=shard, **self._options | options)))
        if self._proxied:
            node.db_link = self._stack.enter_context(Proxy.to_database(node.db_url))
            node.peer_link = self._stack.enter_context(Proxy())
            node.db_url = node.db_link.url
            node.args += ["--advertise", node.peer_link.address]
        self.nodes.append(node)
        return node

    def _start(self, nodes):
        with ThreadPoolExecutor(len(nodes) or 1) as pool:
            return list(pool.map(Member.start, nodes))


class Member(NodeProcess):
    db_link = peer_link = None

    @property
    def advertised(self):
        return (self.peer_link or self).address

    def start(self, *, leader=False):
        super().start(leader=leader)
        if self.peer_link:
            self.peer_link.target_port = self.port
        return self
