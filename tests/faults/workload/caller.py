"""One caller's habits: each makes random calls, and records them in the history."""

from collections import deque
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from time import monotonic

from tao import Conflict, EdgeAction, EdgeWrite, LookupQuery, OutcomeUnknown, Overloaded, Query, Unavailable
from tao.client.requests import calls
from tao.model.errors import error_for
from tests.faults.judging.history import Kind, Op, Outcome
from tests.faults.workload import graph
from tests.support.connection import NotSent

_OUTCOMES = {
    Conflict: Outcome.CONFLICT,
    Unavailable | Overloaded: Outcome.REFUSED,
    OutcomeUnknown: Outcome.UNKNOWN,
    OSError: Outcome.SILENT,
}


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
        self._last = None
        self._answered = []  # Writes, each with a function that sends it again.

    def write_and_read_back(self):
        if self.random.random() < 0.25:
            self.raise_counter()
            return
        edge = self._put_or_delete()
        self._written.append(edge)
        self._read_edge(edge if self.random.random() < 0.7 else self.random.choice(self._written))

    def mint_push_and_pop(self):
        self._mint_anywhere()
        self._pop(self._push(most=3))

    def write_anything(self):
        """Returns the last write that it made."""
        self.random.choice(
            [self._put_or_delete, self.increment, self._mint_anywhere, lambda: self._pop(self._push(most=1))]
        )()
        return self._last

    def write_and_repeat(self):
        """For a Retrying client. It repeats the latest write, or one from any time before."""
        if (write := self.write_anything()).ok:
            self._answered.append((write, self.client.repeat_last))
        if not self._answered:
            return
        first, send = self._answered[-1] if self.random.random() < 0.5 else self.random.choice(self._answered)
        op = Op(Kind.REPEAT, first.key, repeat_of=first)
        with self._recording(op):
            reply = send()
            op.result = reply if first.kind is Kind.POP else (reply.edges + reply.objects)[0]

    def increment(self, counter=None):
        counter = counter or self.random.choice(graph.INCREMENTED)
        self._write(Kind.ADD, counter, graph.counter_write(counter))

    def mint(self, near_id):
        tag = self._new_tag()
        self._write(Kind.MINT, (graph.TAG, near_id), graph.mint_write(tag, near_id), tag)

    def put(self, edge, *, must_read=False):
        data = self._new_tag().encode()
        beside = [EdgeWrite(EdgeAction.PUT, graph.NEVER_READ, edge[1], 0)] if must_read else []
        self._write(Kind.PUT, edge, EdgeWrite(EdgeAction.PUT, *edge, data), data, beside)

    def write_atomically(self, writes):
        op = Op(Kind.ATOMIC, (writes[0].assoc_type, writes[0].from_id, writes[0].to_id))
        with self._recording(op):
            self.client.write_batch(writes, atomic=True)
        return op

    def raise_counter(self, counters=graph.COUNTERS):
        counter = self.random.choice(counters)
        if counter[0] == graph.INCREMENT:
            self.increment(counter)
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

    def _new_tag(self):
        return f"{self._name}.{next(self._numbers)}"

    def _put_or_delete(self):
        edge = self._clients.graph.pick_edge(self.random)
        if self.random.random() < 0.3:
            self._write(Kind.DELETE, edge, EdgeWrite(EdgeAction.REMOVE, *edge))
        else:
            self.put(edge, must_read=self.random.random() < 0.3)
        return edge

    def _mint_anywhere(self):
        self.mint(self.random.choice([None, None, *graph.HOT]))

    def _push(self, most):
        """One batch, in which each edge has an outcome of its own. Returns the first edge."""
        items = self._clients.graph.new_items(self.random, most)
        batch = Op(Kind.PUSH, items[0])
        with self._recording(batch, keep=False):
            results = self.client.write_batch([EdgeWrite(EdgeAction.PUT, *each) for each in items], []).edges
        for number, item in enumerate(items):
            op = replace(batch, key=item)
            if batch.ok and (error := results[number].error):
                _note_failure(op, error_for(error.code, error.message))
            if NotSent.__name__ not in op.error:
                self._clients.history.ops.append(op)
        return items[0]

    def _pop(self, item):
        op = Op(Kind.POP, graph.list_to_pop(self.random, item), limit=self.random.randint(1, 3))
        with self._recording(op):
            op.result = self.client.pop_assocs(*op.key, op.limit, self.random.random() < 0.3)
            op.value = [edge.to_id for edge in op.result]
            assert len(op.value) <= op.limit, "it gave more edges than were asked for"

    def _write(self, kind, key, write, value=None, beside=()):
        op = Op(kind, key, value=value)
        with self._recording(op):
            batch = ([write, *beside], []) if isinstance(write, EdgeWrite) else ([], [write])
            reply = self.client.write_batch(*batch)
            result = (reply.edges + reply.objects)[0]
            if result.error:
                raise error_for(result.error.code, result.error.message)
            assert result.applied or kind is Kind.DELETE, "it was not applied"
            op.version, op.result = result.version, result
            if result.fields:
                op.value = result.fields["n"].integer
        if op.ok and kind is not Kind.MINT:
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
        client = self.client
        op.client, op.node, op.began = self._name, self._node, monotonic()
        op.timeout_s, op.resends, op.is_hasty = client.timeout_s, client.resends, client.is_hasty
        self._clients.under_way[self] = self._last = op
        try:
            yield
        except Exception as error:
            keep = keep and not isinstance(error, NotSent)
            _note_failure(op, error)
        op.ended, op.expires = monotonic(), client.expires
        del self._clients.under_way[self]
        if keep:
            self._clients.history.ops.append(op)


def _note_failure(op, error):
    op.error = repr(error)
    known = (outcome for sort, outcome in _OUTCOMES.items() if isinstance(error, sort))
    op.outcome = Outcome.WRONG if "internal error" in op.error else next(known, Outcome.WRONG)
