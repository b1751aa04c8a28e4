"""One seed: a cluster with clients at work on it, rounds of overlapping faults, and a verdict after each."""

import logging
import re
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from random import Random

from tao import AsyncClient
from tao.admin.session import admin_session
from tao.admin.types import fill_in_inverse, set_type
from tao.catalog.databases import Databases
from tao.model.slots import slot_of
from tao.settings import Settings
from tests.faults import graph
from tests.faults.clients import Caller, Clients
from tests.faults.judging import checker
from tests.faults.judging.history import History, Outage
from tests.faults.judging.survey import find_miscounts, rows_of, take_survey
from tests.simulation import atomicity
from tests.simulation.cluster import Cluster
from tests.simulation.commits import CommitMonitor
from tests.simulation.faults import FAULTS, HARMLESS
from tests.simulation.world.loop import Loop
from tests.support import wait_until
from tests.support.connection import Connection

log = logging.getLogger("simulation")

_FAULTS_PER_ROUND = 100
_ENOUGH = {"put": 20, "delete": 5, "read": 20, "ticket": 3, "strong": 3}
_SURVEY_S = 15


class Run:
    def __init__(self, network, seed, only):
        self.network, self.scheduler = network, network.scheduler
        self.random = Random(f"{seed} faults")
        self.history = History()
        self.clients = Clients(self.history, seed)
        self.cluster = Cluster(network, self.random)
        self.commits = CommitMonitor(self.cluster.primaries)
        self.stopped = set()  # The nodes and databases that a fault has to itself.
        self.faults = Counter()
        self.say = log.info
        self._kinds = [each for each in FAULTS if re.search(only, each.__name__)]
        self._batches, self._queues = atomicity.AtomicBatches(), atomicity.Queues()
        self._judged = 0
        self._unseated = []

    def play(self, faults):
        """Returns the violations of the first round that has any."""
        self._start()
        found = self._judge()
        while not found and self.faults.total() < faults:
            self._strike_harmlessly()
            self._strike(min(faults, self.faults.total() + _FAULTS_PER_ROUND))
            found = self._judge()
        return found

    @contextmanager
    def outage(self, node):
        self.history.outages.append(outage := Outage(node.address, time.monotonic()))
        yield
        outage.ended = time.monotonic() + 1  # News of a closed connection can be slow.

    def _start(self):
        cluster, loop = self.cluster, Loop(self.scheduler.process, self.network)
        cluster.start()
        for number in (graph.FOLLOWS, graph.FRIEND):
            facts = {"name": None, "inverse": graph.INVERSES[number], "after_target": None}
            cluster.catalog.write(partial(set_type, number=number, **facts))
            loop.start(self._fill_in(number)).result()
        self.history.inverses, self.clients.graph.paired = graph.INVERSES, True
        addresses = [node.address for node in cluster.nodes if node.region is None]
        with _Blocking(AsyncClient(addresses), loop) as client:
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
        for spread_reads in (False, True):
            client = _Blocking(AsyncClient(addresses, spread_reads=spread_reads), loop)
            self.clients.add(client, Caller.write_and_read_back, 0.1)
        for node in self.random.sample(cluster.nodes, 3):
            client = _Blocking(AsyncClient(node.address, discover=False), loop)
            self.clients.add(client, self._batches.write, 0.4)
            self.clients.add(client, self._queues.push_and_pop, 0.3)
        self.clients.go()

    def _add_client(self, address, habit, pause_s, **options):
        self.clients.add(Connection(address), habit, pause_s, address, **options)

    async def _fill_in(self, number):
        async with admin_session(Settings(lease_s=1), Databases(self.cluster.catalog)) as session:
            await fill_in_inverse(session, number, lambda _: None)

    def _strike_harmlessly(self):
        fault, before = self.random.choice(HARMLESS), self.cluster.epochs()
        self._apply(fault)
        time.sleep(1.5)
        if (after := self.cluster.epochs()) != before:
            self._unseated.append(("a healthy leader stays", f"{fault.__name__}: from {before} to {after}"))

    def _strike(self, total):
        """Each round has its own pace, and leaves out some kinds so that the others meet more often."""
        kinds = self.random.sample(
            self._kinds, self.random.randint((len(self._kinds) + 1) // 2, len(self._kinds))
        )
        gap_s, running = self.random.choice([0.04, 0.1, 0.25]), []
        while self.faults.total() + len(running) < total:
            [fault] = self.random.choices(kinds, [FAULTS[each] for each in kinds])
            running.append(self.scheduler.process.spawn_daemon(self._apply, fault))
            time.sleep(self.random.expovariate(1 / gap_s))
            running = [each for each in running if not each.is_set]
        for each in running:
            each.wait()

    def _apply(self, fault):
        self.say(f"begins: {fault.__name__}")
        if fault(self) is not False:
            self.faults[fault.__name__] += 1
        self.say(f"ends: {fault.__name__}")

    def _judge(self):
        cluster, history = self.cluster, self.history
        cluster.settle()
        wait_until(lambda: not checker.check_traffic(history.ops[self._judged :], _ENOUGH), "traffic")
        self.clients.rest()
        self.say("survey")

        def read_rows():
            return rows_of(cluster.databases, cluster.view().layout.slots)

        addresses, lists = [node.address for node in cluster.nodes], self.clients.graph.lists()
        history.surveys.append(take_survey(history, read_rows, addresses, lists, _SURVEY_S))
        for database in cluster.databases.values():
            history.miscounts += find_miscounts(database)
        self._judged = len(history.ops)
        stored = atomicity.stored_edges(cluster.databases, cluster.view().layout.slots)
        found = self._batches.violations(stored) + self._queues.violations(stored)
        self.clients.go()
        return found + checker.check(history) + self.commits.violations + self._unseated


class _Blocking:
    """An AsyncClient, for a caller on a thread. `Client` decides alike, but writes to real descriptors."""

    def __init__(self, client, loop):
        self._client, self._loop = client, loop

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.close()

    def __getattr__(self, name):
        return lambda *args, **options: self._loop.start(
            getattr(self._client, name)(*args, **options)
        ).result()
