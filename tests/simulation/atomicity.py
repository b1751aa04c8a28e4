"""Callers of atomic batches, and the promise that they are held to."""

from contextlib import suppress
from itertools import count

from tao import EdgeAction, EdgeWrite, TaoError
from tests.faults.judging.history import Outcome
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.survey import select
from tests.faults.workload import graph

LEFT, RIGHT = 201, 202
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
        if is_doomed := caller.random.random() < 0.25:
            caller.random.choice(writes).if_version = _NO_SUCH_VERSION
        self._outcomes[id_, n] = None
        op = caller.write_atomically(writes)
        assert op.outcome is not (Outcome.OK if is_doomed else Outcome.CONFLICT), op
        if op.ok or not op.may_apply:
            self._outcomes[id_, n] = op.ok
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


def _edges(id_, n):
    return (LEFT, id_, n), (LEFT, id_, -n), (RIGHT, id_, n)
