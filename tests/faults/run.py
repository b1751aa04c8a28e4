"""A cluster on a private MySQL server, with clients at work on it and a history of what they saw."""

import threading
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from inspect import signature
from random import Random
from time import monotonic

from tao import Client, TaoError
from tao.admin.databases import add_database
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.storage.connections.database import Database
from tests.faults import launcher
from tests.faults.gates import Gates
from tests.faults.judging import checker, feed, write_log
from tests.faults.judging.history import History, Kind, Outage, recorded_in
from tests.faults.judging.survey import find_miscounts, rows_of, select, take_survey
from tests.faults.judging.transactions import leftovers
from tests.faults.workload import cells, graph
from tests.faults.workload.caller import Caller
from tests.faults.workload.clients import Clients
from tests.faults.workload.senders import USES_REQUEST_IDS, Stock
from tests.support import Child, MySQLServer, wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.layouts import declare
from tests.support.nodes import TAO

# The backlog and the prefix are small, so that a short run goes past both.
SETTINGS = {"lease_s": 1, "stream_backlog": 8000, "max_prefix": 24}
# The least that must succeed between two verdicts.
ENOUGH = {"put": 30, "delete": 10, "read": 30, "ticket": 10, "strong": 10}
ENOUGH |= dict.fromkeys((graph.INCREMENT, graph.SWAP_OBJECT, graph.SWAP_EDGE), 2)
ONCE_ENOUGH = dict.fromkeys(("mint", "pop", *(["repeat"] if USES_REQUEST_IDS else [])), 2)
ENOUGH |= ONCE_ENOUGH
TRANSACTIONS_ENOUGH = {"transact": 20, "view": 20, "strong view": 3}
# Calls keep their default times although the lease is short. A busy machine is no faster for a short lease,
# and neither is MySQL in ending a frozen leader's transaction.
REQUEST_TIMEOUT_S = Limits().request_timeout_s
CLIENT_TIMEOUT_S = signature(Client).parameters["timeout_s"].default
_WAIT_S = 45
_AUDIT_INTERVAL_S = 0.5


class Run:
    def __init__(self, seed, *, shards=2, nodes=2, **options):
        self.random = Random(seed)
        self.history = History()
        self.enough = dict(ENOUGH)
        self.databases = {}
        self._judged = 0
        self._hitting = []
        self.readers = []  # Of the change feed.
        self._has_transactors = False
        with ExitStack() as self.stack:
            self.clients = Clients(self.history, seed)
            self.stack.callback(self.clients.close)  # Runs last: the nodes' end frees any call that waits.
            self.mysql = self.start_mysql()
            url = self._create_database("db0", self.mysql)
            self.gates = Gates(self.mysql.folder)
            options = SETTINGS | {"program": launcher.program(), "env": self.gates.env} | options
            self.lease_s = options["lease_s"]
            self._request_timeout_s = options.get("request_timeout_s", REQUEST_TIMEOUT_S)
            cluster = Cluster(url, shards=shards, nodes=nodes, proxied=True, **options)
            self.cluster = self.stack.enter_context(cluster)
            self.tao = Commands("--db", url)
            reply = cluster.client().write_batch(*graph.first_writes())
            assert all(result.applied for result in reply.edges + reply.objects), reply
            self._start_audit()
            self.stack = self.stack.pop_all()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if error[0] is None:  # Or a client that retries would go on until its timeout.
            self.stack.callback(self.clients.rest)
        return self.stack.__exit__(*error)

    def start_mysql(self):
        # At the default level, every broken connection is logged.
        return self.stack.enter_context(MySQLServer("--loose-log-warnings=1"))

    def add_second_database(self):
        self.second_mysql = self.start_mysql()
        add_database(self.cluster.catalog, "db1", self._create_database("db1", self.second_mysql))

    def declare_inverses(self):
        for assoc_type in (graph.FOLLOWS, graph.FRIEND):
            self.tao("type set", assoc_type, "--inverse", graph.INVERSES[assoc_type])
        self.history.inverses, self.clients.graph.paired = graph.INVERSES, True

    def command(self, *args):
        """Starts a cluster command, and does not wait for it."""
        return self.stack.enter_context(Child("command", [*TAO, *args], env={"TAO_DB": self.cluster.url}))

    def tao_check(self):
        done = self.tao.run("check")
        assert done.status == 0, f"tao check:\n{done.out}{done.err}"

    def _create_database(self, name, server):
        url = server.create_database()
        self.databases[name] = self.stack.enter_context(Database(name, url))
        return url

    def start_clients(self, *, hits=True):
        """`hits` is for runs in which the first slot and the last stay with their shards."""
        self.cluster.settle()
        for node in self.cluster.nodes:
            self.add_clients(node, hits=hits)
        make = partial(Client, [node.address for node in self.cluster.nodes])
        self.clients.add_roaming(make, CLIENT_TIMEOUT_S, 0.04)
        self._hitting = list(self.cluster.nodes) if hits else []
        self.survey()  # Which also fills every cache.
        self.clients.go()
        self.await_hits(self._hitting)
        return self

    def add_transactors(self):
        """The clients must have started."""
        declare(self.cluster.url, **cells.LAYOUT)
        self.cluster.settle()
        nodes = self.cluster.nodes
        make = partial(Client, [node.address for node in nodes])
        stock_clients = [partial(self.stock_client, node) for node in nodes]
        self.clients.add_transactors(stock_clients, make, CLIENT_TIMEOUT_S, 0.08)
        self.enough |= TRANSACTIONS_ENOUGH
        self._has_transactors = True

    def follow_feed(self):
        """The clients must not have started, so that the reader can tell when its snapshot is over."""
        types, object_types = feed.WATCHED
        self.tao(
            "feed enable",
            *[f"--type={each}" for each in types],
            *[f"--object-type={each}" for each in object_types],
        )
        random = Random(self.random.random())

        def connect():
            return Client(random.choice(self.cluster.nodes).address, discover=False, timeout_s=4)

        self.readers.append(
            reader := feed.FeedReader(connect, feed.WATCHED, random, pause_s=0.1, snapshot=True)
        )
        self.stack.callback(reader.start().close)
        assert not reader.violations(self.rows_in_feed)

    def rows_in_feed(self):
        return feed.stored_rows(self.databases, self.cluster.view().layout.slots, *feed.WATCHED)

    def stock_client(self, node):
        return Stock(node.address, self._request_timeout_s)

    def add_clients(self, node, *, hits=False):
        def add(habit, pause_s, **options):
            self.clients.add(self.stock_client(node), habit, pause_s, node.address, **options)

        add(Caller.write_and_read_back, 0.03)
        add(Caller.write_and_read_back, 0.03)
        add(Caller.read_what_others_wrote, 0.05)
        add(Caller.mint_push_and_pop, 0.25)
        if hits:
            add(Caller.read_cached_lists, 0.08, ids=sorted(self.ids_of(node.shard, graph.STEADY_IDS)))

    def ids_of(self, shard, ids=(*graph.HOT, *graph.COLD)):
        placements = self.cluster.view().layout.slots.placements
        return frozenset(id_ for id_ in ids if placements[slot_of(id_)].shard == shard)

    def await_ops(self, what, matches, least=1, since=None):
        """Waits for calls that begin from now on, or that have ended since the history was `since` long."""
        ops, now = self.history.ops, monotonic() if since is None else 0
        start = len(ops) if since is None else since

        def found():
            return sum(op.began > now and matches(op) for op in ops[start:]) >= least

        wait_until(found, what, timeout=_WAIT_S)

    def await_writes(self, ids, least=10):
        """Waits until the lists of these ids take writes."""

        def matches(op):
            return op.ok and op.is_write and op.key[0] == graph.PLAIN and op.key[1] in ids

        self.await_ops("writes to succeed", matches, least)

    def await_hits(self, nodes):
        since, now = len(self.history.ops), monotonic()
        for node in nodes:
            self.await_ops(
                f"cached reads on {node.name}",
                lambda op, node=node: (
                    op.ok and op.kind is Kind.HIT and op.node == node.address and op.began > now
                ),
                least=2,
                since=since,
            )

    def await_successor(self, old):
        """Waits until another node holds the lease and has raised all of the shard's fences."""

        def successor():
            leader = self.cluster.leader(old.shard)
            return leader is not old and leader.leads() and leader

        return wait_until(successor, f"a successor to {old.name}", timeout=_WAIT_S)

    def surviving(self):
        """No call may fail during the block, unless it is hasty or stays on a node that is away."""
        return recorded_in(self.history.survivable)

    def holding_commits(self):
        """A commit that was sent in time may be kept from its database until the block ends."""
        return recorded_in(self.history.held_commits)

    @contextmanager
    def outage(self, node):
        outage = Outage(node.address, monotonic())
        self.history.outages.append(outage)
        yield
        outage.ended = monotonic()

    @contextmanager
    def killed(self, node):
        with self.outage(node):
            assert node.kill() == -9
            yield
            node.start()

    @contextmanager
    def paused(self, node):
        with self.outage(node):
            node.pause()
            yield
            node.resume()

    def heal(self):
        for node in self.cluster.nodes:
            node.db_link.heal()
            node.peer_link.heal()

    def select(self, statement, database="db0"):
        return select(self.databases[database], statement)

    def survey(self, wait_s=15):
        def read_rows():
            return rows_of(self.databases, self.cluster.view().layout.slots)

        addresses = [node.address for node in self.cluster.nodes]
        lists = self.clients.graph.lists()
        self.history.surveys.append(take_survey(self.history, read_rows, addresses, lists, wait_s))

    def violations(self, wait_s=15):
        """Lets the cluster recover under load, stops the clients, and judges all that has happened."""
        self.cluster.settle()
        self.await_hits(self._hitting)
        ops = self.history.ops
        with suppress(AssertionError):  # Reported below.
            wait_until(lambda: not checker.check_traffic(ops[self._judged :], self.enough), timeout=_WAIT_S)
        self.clients.rest()
        self.survey(wait_s)
        self._audit()
        found = []
        if self._has_transactors:
            addresses = [node.address for node in self.cluster.nodes]
            found = leftovers.check_at_rest(self.clients, self.databases, self.cluster, addresses)
        found += [each for reader in self.readers for each in reader.violations(self.rows_in_feed, wait_s)]
        found += checker.check(self.history) + checker.check_traffic(ops[self._judged :], self.enough)
        self._judged = len(ops)
        self.clients.go()
        return found

    def verify(self):
        found = self.violations()
        lines = [f"{rule}: {detail[:1500]}" for rule, detail in found[:10]]
        assert not found, "\n".join([f"{len(found)} violations:", *lines])
        for node in self.cluster.nodes:
            assert node.running, f"{node.name} has exited"
            assert "Traceback" not in node.log, node.log[node.log.find("Traceback") - 200 :][:4000]

    def verify_log(self, *, then_at_rest):
        """It takes most of a minute under load, and as long again at rest."""

        def epochs():
            return {shard: lease.epoch for shard, lease in self.cluster.view().leases.items()}

        found = write_log.check_under_load(self.databases, epochs)
        if then_at_rest:
            self.clients.rest()
            found += write_log.check_at_rest(self.databases, epochs)
            self.clients.go()
        assert not found, found

    def _audit(self):
        for name in self.cluster.view().layout.database_urls:
            self.history.miscounts += find_miscounts(self.databases[name])

    def _start_audit(self):
        done = threading.Event()

        def repeat():
            while not done.wait(_AUDIT_INTERVAL_S):
                with suppress(TaoError):  # MySQL is often away.
                    self._audit()

        thread = threading.Thread(target=repeat, daemon=True)
        thread.start()
        self.stack.callback(thread.join)
        self.stack.callback(done.set)
