"""Clients that make random calls, and record each in the history."""

import threading
from collections import deque
from contextlib import contextmanager
from itertools import count
from random import Random
from time import monotonic

from tao import Conflict, EdgeAction, EdgeWrite, LookupQuery, OutcomeUnknown, Overloaded, Query, Unavailable
from tao.client.requests import calls
from tao.model.errors import error_for
from tests.faults import graph
from tests.faults.judging.history import Kind, Op, Outcome
from tests.support import wait_until
from tests.support.connection import NotSent

_OUTCOMES = {
    Conflict: Outcome.CONFLICT,
    Unavailable | Overloaded: Outcome.REFUSED,
    OutcomeUnknown: Outcome.UNKNOWN,
    OSError: Outcome.SILENT,
}


class Clients:
    """Runs each caller on a thread of its own."""

    def __init__(self, history, seed):
        self.history = history
        self.graph = graph.Graph()
        self.tickets = deque(maxlen=30)  # The latest acknowledged writes, each with its ticket.
        self._seed = seed
        self._numbers = count()
        self._threads = []
        self._busy = set()
        self._crashes = []
        self._going = False
        self._closed = threading.Event()

    def add(self, client, habit, pause_s, node=None, **options):
        """Calls `habit`, a method of Caller, over and over. `node` is the one that the client stays on."""
        caller = self.caller(habit.__name__, client, node)
        thread = threading.Thread(target=self._repeat, args=(caller, habit, pause_s, options), daemon=True)
        self._threads.append(thread)
        thread.start()

    def caller(self, role, client, node):
        name = f"{role}-{next(self._numbers)}"
        return Caller(self, name, client, node, Random(f"{self._seed} {name}"))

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


class Caller:
    def __init__(self, clients, name, client, node, random):
        self.client = client
        self.random = random
        self._clients = clients
        self._name = name
        self._node = node
        self._numbers = count()
        self._written = deque(maxlen=10)
        self._cached = set()

    def write_and_read_back(self):
        if self.random.random() < 0.25:
            self.raise_counter()
            return
        edge = self._clients.graph.pick_edge(self.random)
        if self.random.random() < 0.3:
            self._write(Kind.DELETE, edge, EdgeWrite(EdgeAction.REMOVE, *edge))
        else:
            self.put(edge, must_read=self.random.random() < 0.3)
        self._written.append(edge)
        self._read_edge(edge if self.random.random() < 0.7 else self.random.choice(self._written))

    def put(self, edge, *, must_read=False):
        data = f"{self._name}.{next(self._numbers)}".encode()
        beside = [EdgeWrite(EdgeAction.PUT, graph.NEVER_READ, edge[1], 0)] if must_read else []
        self._write(Kind.PUT, edge, EdgeWrite(EdgeAction.PUT, *edge, data), data, beside)

    def raise_counter(self, counters=graph.COUNTERS):
        counter = self.random.choice(counters)
        if counter[0] == graph.INCREMENT:
            self._write(Kind.ADD, counter, graph.counter_write(counter))
            self._read_counter(counter)
        elif (seen := self._read_counter(counter)).ok:
            total = seen.value + 1
            self._write(Kind.ADD, counter, graph.counter_write(counter, total, seen.version), total)

    def read_what_others_wrote(self):
        if not self._clients.tickets:
            return
        write, ticket = self._clients.tickets[-1 if self.random.random() < 0.5 else 0]
        freshness = self.random.choice([{}, {"strong": True}, {"ticket_of": write, "ticket": ticket}])
        (self._read_counter if write.kind is Kind.ADD else self._read_edge)(write.key, **freshness)

    def read_cached_lists(self, ids, is_kept=lambda _key: True):
        """`ids` are those of the node's own shard, since it keeps no others.

        Nor does it keep a fill that a change of leader has overtaken, which only `is_kept` can tell.
        """
        if not self.client.connected:  # The node may have restarted, with an empty cache.
            self._cached.clear()
        from_id = self.random.choice([each for each in ids if each not in self._cached] or ids)
        op = Op(Kind.HIT, (graph.STEADY, from_id))
        with self._recording(op, keep=from_id in self._cached):
            op.value = self.client.call(calls.LIST_ASSOC, *op.key, 0, 10) == graph.STEADY_EDGES
            if is_kept(op.key):
                self._cached.add(from_id)

    def _write(self, kind, key, write, value=None, beside=()):
        op = Op(kind, key, value=value)
        with self._recording(op):
            batch = ([write, *beside], []) if isinstance(write, EdgeWrite) else ([], [write])
            reply = self.client.write_batch(*batch)
            result = (reply.edges + reply.objects)[0]
            if result.error:
                raise error_for(result.error.code, result.error.message)
            assert result.applied or kind is Kind.DELETE, "it was not applied"
            op.version = result.version
            if result.fields:
                op.value = result.fields["n"].integer
        if op.ok:
            self._clients.tickets.append((op, reply.ticket))

    def _read_edge(self, edge, ticket=None, **freshness):
        op = Op(Kind.READ, edge, **freshness)
        with self._recording(op):
            if self._node and not freshness and self.random.random() < 0.5:  # Hits have a path of their own.
                op.value = self.client.call(calls.GET_ASSOC_DATA, *edge) or None
            elif found := self._ask(op, Query(lookup=LookupQuery(*edge[:2], [edge[2]])), ticket).edges:
                op.value, op.version = found[0].data, found[0].version

    def _read_counter(self, counter, ticket=None, **freshness):
        op = Op(Kind.TOTAL, counter, **freshness)
        with self._recording(op):
            op.value, op.version = graph.counter_in(self._ask(op, graph.counter_query(counter), ticket))
        return op

    def _ask(self, op, query, ticket):
        reply = self.client.read_batch([query], strong=op.strong, ticket=ticket)
        op.degraded = reply.degraded
        return reply.results[0]

    @contextmanager
    def _recording(self, op, keep=True):
        op.client, op.node, op.began = self._name, self._node, monotonic()
        try:
            yield
        except Exception as error:
            keep = keep and not isinstance(error, NotSent)
            op.error = repr(error)
            known = (outcome for sort, outcome in _OUTCOMES.items() if isinstance(error, sort))
            op.outcome = Outcome.WRONG if "internal error" in op.error else next(known, Outcome.WRONG)
        op.ended = monotonic()
        if keep:
            self._clients.history.ops.append(op)
