"""Starts, rests and stops the callers of a run."""

import threading
from collections import deque
from functools import partial
from itertools import count
from math import inf
from random import Random

from tests.faults.workload import graph
from tests.faults.workload.caller import Caller
from tests.faults.workload.cells import Groups
from tests.faults.workload.senders import HASTY_TIMEOUT_S, USES_REQUEST_IDS, Library, Retrying
from tests.faults.workload.transactor import Transactor
from tests.support import wait_until


class Clients:
    """Runs each caller on a thread of its own."""

    def __init__(self, history, seed):
        self.history = history
        self.graph = graph.Graph()
        self.groups = Groups()
        self.tickets = deque(maxlen=30)  # The latest acknowledged writes, each with its ticket.
        self.under_way = {}  # Each caller's call, if it is in one.
        self._seed = seed
        self._numbers = count()
        self._threads = []
        self._busy = set()
        self._crashes = []
        self._going = False
        self._closed = threading.Event()

    def add(self, client, habit, pause_s, node=None, **options):
        """Calls `habit`, a caller's method, over and over. `node` is the one that the client stays on."""
        caller = self.caller(habit.__name__, client, node)
        thread = threading.Thread(target=self._repeat, args=(caller, habit, pause_s, options), daemon=True)
        self._threads.append(thread)
        thread.start()

    def add_roaming(self, make, timeout_s, pause_s):
        """Callers on tao's own clients, which choose their nodes. `make` takes a client's options."""
        for spread_reads in (False, True):
            client = Library(partial(make, spread_reads=spread_reads), timeout_s)
            self.add(client, Caller.write_and_read_back, pause_s)
        self.add(Library(make, timeout_s), Caller.mint_push_and_pop, 2 * pause_s)
        self.add(Library(make, HASTY_TIMEOUT_S, is_hasty=True), Caller.write_anything, 2 * pause_s)
        if USES_REQUEST_IDS:
            client = Retrying(make, f"request-{next(self._numbers)}", self._closed)
            self.add(client, Caller.write_and_repeat, 2 * pause_s)

    def add_transactors(self, stock_clients, make, timeout_s, pause_s):
        """Each of `stock_clients` makes a client that stays on one node."""
        for connect in stock_clients:
            for habit in (Transactor.transact_by_checks, Transactor.read_atomically):
                self.add(client := connect(), habit, pause_s, client.address)
        for spread_reads in (False, True):
            for habit in (Transactor.transact_by_function, Transactor.read_atomically):
                self.add(Library(partial(make, spread_reads=spread_reads), timeout_s), habit, pause_s)

    def await_calls_under_way(self, *, but_on=None):
        """For a fault that must stay in place meanwhile, or undoing it could be what saves them."""
        ops = [op for op in list(self.under_way.values()) if not but_on or op.node != but_on]
        wait_until(lambda: all(op.ended < inf for op in ops), "the calls under way to end")

    def caller(self, role, client, node):
        name = f"{role}-{next(self._numbers)}"
        return Transactor(self, name, client, node, Random(f"{self._seed} {name}"))

    def go(self):
        self._going = True

    def rest(self):
        """Returns once no call is under way."""
        self._going = False
        wait_until(lambda: not self._busy, "the clients to finish their calls", timeout=60)
        if self._crashes:
            raise self._crashes[0]

    def close(self):
        self._closed.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, caller, habit, pause_s, options):
        with caller.client:
            while not self._closed.wait(caller.random.uniform(0, 2 * pause_s)):
                self._busy.add(caller)  # Before the look at `_going`, or `rest` could miss this call.
                try:
                    if self._going:
                        habit(caller, **options)
                except Exception as error:
                    self._crashes.append(error)
                    return
                finally:
                    self._busy.discard(caller)
