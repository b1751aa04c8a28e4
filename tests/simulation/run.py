"""One seed: a cluster with clients at work on it, rounds of overlapping faults, and a verdict after each."""

import logging
import re
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from itertools import count
from random import Random

from tao import AsyncClient
from tao.admin.session import admin_session
from tao.admin.types import fill_in_inverse, set_type
from tao.catalog.databases import Databases
from tao.model.slots import slot_of
from tao.settings import Settings
from tests.faults.judging import checker, feed, write_log
from tests.faults.judging.history import History, Outage, recorded_in
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.survey import find_miscounts, rows_of, take_survey
from tests.faults.judging.transactions import leftovers
from tests.faults.run import CLIENT_TIMEOUT_S, ONCE_ENOUGH, REQUEST_TIMEOUT_S, TRANSACTIONS_ENOUGH
from tests.faults.workload import graph
from tests.faults.workload.caller import Caller
from tests.faults.workload.clients import Clients
from tests.faults.workload.senders import Library, Stock
from tests.simulation import atomicity
from tests.simulation.cluster import Cluster
from tests.simulation.commits import CommitMonitor
from tests.simulation.faults import FAULTS, HARMLESS, lose_commits, move_slots
from tests.simulation.paces import DENSE, USUAL
from tests.simulation.survivable import SURVIVABLE
from tests.simulation.world.loop import Loop
from tests.support import wait_until

log = logging.getLogger("simulation")

_ENOUGH = {"put": 20, "delete": 5, "read": 20, "ticket": 3, "strong": 3} | ONCE_ENOUGH
_SURVEY_S = 15
# The promises that are left once a database has lost acknowledged writes.
_DESPITE_LOSS = {Rule.CONVERGES, Rule.COUNT, Rule.NO_REUSE, Rule.TRAFFIC, Rule.ENDS, Rule.FEED}


class Run:
    """Its times are short, so that calls often run out of time and leaders often change."""

    KINDS = tuple(each for each in FAULTS if each is not lose_commits)
    LEASE_S, REQUEST_TIMEOUT_S, CLIENT_TIMEOUT_S = 1, 2.5, 4

    def __init__(self, network, seed, only, *, only_transactions):
        self.network, self.scheduler = network, network.scheduler
        self.random = Random(f"{seed} faults")
        self.history = History()
        self.clients = Clients(self.history, seed)
        times = {"lease_s": self.LEASE_S, "request_timeout_s": self.REQUEST_TIMEOUT_S}
        self.cluster = Cluster(network, self.random, times, is_small=only_transactions)
        self.pace = DENSE if only_transactions else USUAL
        self.commits = CommitMonitor(self.cluster.primaries, self.history)
        self.stopped = set()  # The nodes and databases that a fault has to itself.
        self.faults = Counter()
        self.noticed = []  # The violations that faults find by themselves.
        self.say = log.info
        self._kinds = [each for each in self.KINDS if re.search(only, each.__name__)]
        self._batches = atomicity.AtomicBatches()
        self._judged = 0
        self._seed = seed
        self.readers = []  # Of the change feed.
        self._only_transactions = only_transactions

    def play(self, faults):
        """Returns the violations of the first round that has any."""
        self._start()
        found = self._judge()
        while not found and self.faults.total() < faults:
            self._add_reader(snapshot=True)
            self._strike(min(faults, self.faults.total() + self.pace.faults_per_round))
            found = self._judge()
        return found

    def watch_log(self):
        """After the faults, the log must be trimmed while one caller writes, and then end up empty."""
        self.clients.rest()
        cluster = self.cluster
        caller = self.clients.caller("steady", self._stock_client(cluster.nodes[0].address), None)
        found = write_log.check_under_load(cluster.databases, cluster.epochs, caller.write_anything)
        return found or write_log.check_at_rest(cluster.databases, cluster.epochs)

    @contextmanager
    def outage(self, node, began=None):
        self.history.outages.append(outage := Outage(node.address, began or time.monotonic()))
        yield
        outage.ended = time.monotonic() + 1  # News of a closed connection can be slow.

    def _start(self):
        cluster, loop = self.cluster, Loop(self.scheduler.process, self.network)
        cluster.start(is_spread=self._only_transactions)
        addresses = [node.address for node in cluster.nodes if node.region is None]
        self._loop = loop
        self._add_reader(snapshot=False)
        if not self._only_transactions:
            self._add_plain_callers(loop, addresses)
        nodes = cluster.nodes if self._only_transactions else self.random.sample(cluster.nodes, 2)
        self.clients.add_transactors(
            [partial(self._stock_client, node.address) for node in nodes],
            partial(_Blocking, loop, addresses),
            self.CLIENT_TIMEOUT_S,
            0.15 if self._only_transactions else 0.6,
        )
        self.clients.go()

    def _add_reader(self, *, snapshot):
        random = Random(f"{self._seed} reader {len(self.readers)}")

        def connect():
            return _Blocking(
                self._loop, random.choice(self.cluster.nodes).address, discover=False, timeout_s=4
            )

        may_expire = isinstance(self, LossyRun)
        reader = feed.FeedReader(
            connect, feed.WATCHED, random, pause_s=0.25, snapshot=snapshot, may_expire=may_expire
        )
        self.readers.append(reader.start())

    def _judge_readers(self):
        """The reader that began with a snapshot has then done its work, and the next round has another."""

        def read_rows():
            return feed.stored_rows(self.cluster.databases, self.cluster.view().layout.slots, *feed.WATCHED)

        found = [each for reader in self.readers for each in reader.violations(read_rows)]
        if len(self.readers) > 1:
            self.readers.pop().close()
        return found

    def _add_plain_callers(self, loop, addresses):
        cluster = self.cluster
        for number in (graph.FOLLOWS, graph.FRIEND):
            facts = {"name": None, "inverse": graph.INVERSES[number], "after_target": None}
            cluster.catalog.write(partial(set_type, number=number, **facts))
            loop.start(self._fill_in(number)).result()
        self.history.inverses, self.clients.graph.paired = graph.INVERSES, True
        with _Blocking(loop, addresses) as client:
            reply = client.write_batch(*graph.first_writes())
        assert all(result.applied for result in reply.edges + reply.objects), reply
        time.sleep(1)  # The steady lists are read through every node, in every region.
        placements = cluster.view().layout.slots.placements
        for node in cluster.nodes:
            add = partial(self._add_client, node.address)
            add(Caller.write_and_read_back, 0.25)
            add(Caller.read_what_others_wrote, 0.3)
            if ids := [id_ for id_ in graph.STEADY_IDS if placements[slot_of(id_)].shard == node.shard]:
                add(Caller.read_cached_lists, 0.5, ids=ids, is_kept=node.has_cached)
        self.clients.add_roaming(partial(_Blocking, loop, addresses), self.CLIENT_TIMEOUT_S, 0.15)
        for number, node in enumerate(self.random.sample(cluster.nodes, 3)):
            make = partial(_Blocking, loop, node.address, discover=False)
            self.clients.add(Library(make, self.CLIENT_TIMEOUT_S), self._batches.write, 0.4, node.address)
            client = self._stock_client(node.address) if number else Library(make, self.CLIENT_TIMEOUT_S)
            self.clients.add(client, Caller.mint_push_and_pop, 0.4, node.address)

    def _add_client(self, address, habit, pause_s, **options):
        self.clients.add(self._stock_client(address), habit, pause_s, address, **options)

    def _stock_client(self, address):
        return Stock(address, self.REQUEST_TIMEOUT_S)

    async def _fill_in(self, number):
        async with admin_session(Settings(lease_s=self.LEASE_S), Databases(self.cluster.catalog)) as session:
            await fill_in_inverse(session, number, lambda _: None)

    def _strike_harmlessly(self):
        fault, before = self.random.choice(HARMLESS), self.cluster.epochs()
        self._apply(fault)
        time.sleep(1.5)
        if (after := self.cluster.epochs()) != before:
            self.noticed.append(("a healthy leader stays", f"{fault.__name__}: from {before} to {after}"))

    def _strike(self, total):
        """Each round has its own pace, and leaves out some kinds so that the others meet more often."""
        if not self._only_transactions:
            self._strike_harmlessly()
        kinds = self.random.sample(
            self._kinds, self.random.randint((len(self._kinds) + 1) // 2, len(self._kinds))
        )
        gap_s, running = self.random.choice(self.pace.gaps_s), []
        begun = count(1)
        while self.faults.total() + len(running) < total:
            [fault] = self.random.choices(kinds, [self.pace.weights[each] for each in kinds])
            running.append(self.scheduler.process.spawn_daemon(self._apply, fault))
            time.sleep(self.random.expovariate(1 / gap_s))
            if self.pace.burst and next(begun) % self.pace.burst == 0:
                self._await_transactions(self.pace.burst)
            running = [each for each in running if not each.is_set]
        for each in running:
            each.wait()

    def _await_transactions(self, least):
        """Or the faults would strike a cluster in which every caller is only waiting."""
        ops, since = self.history.ops, len(self.history.ops)
        wait_until(
            lambda: checker.traffic(ops[since:])["transact"] >= least, "transactions to commit", timeout=60
        )

    def _apply(self, fault):
        self.say(f"begins: {fault.__name__}")
        if fault(self) is not False:
            self.faults[fault.__name__] += 1
        self.say(f"ends: {fault.__name__}")

    def _judge(self):
        cluster, history = self.cluster, self.history
        cluster.settle()
        enough = TRANSACTIONS_ENOUGH | ({} if self._only_transactions else _ENOUGH)
        wait_until(lambda: not checker.check_traffic(history.ops[self._judged :], enough), "traffic")
        self.clients.rest()
        self.say("survey")

        def read_rows():
            return rows_of(cluster.databases, cluster.view().layout.slots)

        addresses, lists = [node.address for node in cluster.nodes], self.clients.graph.lists()
        found = leftovers.check_at_rest(self.clients, cluster.databases, cluster, addresses)
        if not self._only_transactions:
            history.surveys.append(take_survey(history, read_rows, addresses, lists, _SURVEY_S))
        for database in cluster.databases.values():
            history.miscounts += find_miscounts(database)
        self._judged = len(history.ops)
        stored = atomicity.stored_edges(cluster.databases, cluster.view().layout.slots)
        found += self._batches.violations(stored) + self._judge_readers()
        self.clients.go()
        found += [
            Violation(Rule.CONVERGES, f"the audit of {host.host} found an entry that differs")
            for host in cluster.nodes
            if host.node.audit.mismatches
        ]
        return found + checker.check(history) + self.commits.violations + self.noticed


class SurvivableRun(Run):
    """One survivable fault at a time, each kind in its turn, with the default times. No call may fail."""

    KINDS = SURVIVABLE
    LEASE_S, REQUEST_TIMEOUT_S, CLIENT_TIMEOUT_S = Settings().lease_s, REQUEST_TIMEOUT_S, CLIENT_TIMEOUT_S

    def _strike(self, total):
        turns = []
        with recorded_in(self.history.survivable):
            while self.faults.total() < total:
                turns = turns or self.random.sample(self._kinds, len(self._kinds))
                before, fault = self.faults.total(), turns.pop()
                self._apply(fault)
                assert self.faults.total() > before, f"{fault.__name__} found nothing to strike"
                # A call that met this fault must not meet the next as well.
                self.clients.await_calls_under_way()
                self.cluster.settle()


class LossyRun(Run):
    """Databases also lose commits. A move between databases cannot survive that, so there are no moves."""

    KINDS = tuple(each for each in FAULTS if each is not move_slots)

    def _strike(self, total):
        self._apply(lose_commits)
        super()._strike(total)

    def _judge(self):
        return [each for each in super()._judge() if each[0] in _DESPITE_LOSS]


class _Blocking:
    """An AsyncClient, for a caller on a thread. `Client` decides alike, but writes to real descriptors."""

    def __init__(self, loop, addresses, **options):
        self._client, self._loop = AsyncClient(addresses, **options), loop

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.close()

    def __getattr__(self, name):
        return lambda *args, **options: self._loop.start(
            getattr(self._client, name)(*args, **options)
        ).result()
