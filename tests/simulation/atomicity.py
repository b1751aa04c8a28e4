"""Callers of atomic batches and of pops, and the promises that they are held to."""

from collections import Counter
from contextlib import suppress
from itertools import count

from tao import EdgeAction, EdgeWrite, OutcomeUnknown, TaoError
from tests.faults import graph
from tests.faults.judging.checker import Rule, Violation
from tests.faults.judging.survey import select

LEFT, RIGHT, QUEUE = 201, 202, 203
_NO_SUCH_VERSION = 2**62


def stored_edges(databases, slot_map):
    query = f"SELECT slot, assoc_type, from_id, to_id FROM tao_edge WHERE assoc_type >= {LEFT}"
    return {
        tuple(edge)
        for name, database in databases.items()
        for slot, *edge in select(database, query)
        if slot_map.placements[slot].database == name
    }


class AtomicBatches:
    """Batch n puts edges n and -n in one list, and n in another."""

    def __init__(self):
        self._numbers = count(1)
        self._outcomes = {}  # By (id, n): whether it was applied, or None if that is unknown.
        self._parts_seen = []

    def write(self, caller):
        id_, n = caller.random.choice(graph.HOT), next(self._numbers)
        writes = [EdgeWrite(EdgeAction.PUT, *edge) for edge in _edges(id_, n)]
        if caller.random.random() < 0.25:
            caller.random.choice(writes).if_version = _NO_SUCH_VERSION
        self._outcomes[id_, n] = None
        try:
            caller.client.write_batch(writes, atomic=True)
            self._outcomes[id_, n] = True
        except TaoError as error:
            self._outcomes[id_, n] = None if isinstance(error, OutcomeUnknown) else False
        with suppress(TaoError):
            seen = {edge.to_id for edge in caller.client.page_assocs(LEFT, id_, 1000).items}
            self._parts_seen += [(id_, each) for each in seen if -each not in seen]

    def violations(self, stored):
        found = [Violation(Rule.ATOMIC, f"a read saw only {part}") for part in self._parts_seen]
        for batch, is_applied in self._outcomes.items():
            present = [edge in stored for edge in _edges(*batch)]
            if any(present) != all(present) or is_applied not in (None, all(present)):
                found.append(
                    Violation(Rule.ATOMIC, f"{batch} left {present}, and its caller heard {is_applied}")
                )
        return found


class Queues:
    def __init__(self):
        self._numbers = count(1)
        self._pushed = set()
        self._given = Counter()
        self._may_be_lost = Counter()  # By id: the limits of the pops whose outcome is unknown.

    def push_and_pop(self, caller):
        random, id_ = caller.random, caller.random.choice(graph.HOT[:2])
        edges = [(QUEUE, id_, next(self._numbers)) for _ in range(random.randint(1, 3))]
        with suppress(TaoError):
            reply = caller.client.write_batch([EdgeWrite(EdgeAction.PUT, *edge) for edge in edges])
            self._pushed.update(
                edge for edge, result in zip(edges, reply.edges, strict=True) if result.applied
            )
        limit = random.randint(1, 3)
        try:
            popped = caller.client.pop_assocs(QUEUE, id_, limit, newest=random.random() < 0.3)
            self._given.update((QUEUE, id_, edge.to_id) for edge in popped)
        except TaoError as error:
            self._may_be_lost[id_] += limit * isinstance(error, OutcomeUnknown)

    def violations(self, stored):
        found = [
            Violation(Rule.POPPED_ONCE, f"{edge} was given {times} times, and is stored: {edge in stored}")
            for edge, times in self._given.items()
            if times + (edge in stored) > 1
        ]
        lost = Counter(id_ for _, id_, _ in self._pushed - self._given.keys() - stored)
        return found + [
            Violation(Rule.DURABLE, f"queue {id_} lost edges") for id_ in lost - self._may_be_lost
        ]


def _edges(id_, n):
    return (LEFT, id_, n), (LEFT, id_, -n), (RIGHT, id_, n)
