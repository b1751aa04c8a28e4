"""What clients saw and what was done to the cluster, as plain values. All times are from one clock."""

from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from typing import NamedTuple


class Kind(StrEnum):
    PUT = "put"  # Gives an edge data that no other write gives.
    DELETE = "delete"
    READ = "read"
    ADD = "add"  # Adds one to a counter. Its value is the new total.
    TOTAL = "total"  # Reads a counter.
    HIT = "hit"  # Repeats a read that this node has already answered, of a list that nobody writes.


class Outcome(StrEnum):
    OK = "ok"
    CONFLICT = "conflict"
    REFUSED = "refused"  # UNAVAILABLE or OVERLOADED: certainly not applied.
    UNKNOWN = "unknown"  # OUTCOME_UNKNOWN.
    SILENT = "silent"  # The connection broke, or no answer came.
    WRONG = "wrong"  # An error that no valid call should get.


@dataclass(slots=True, eq=False)
class Op:
    kind: Kind
    key: tuple  # (type, from, to) for an edge.
    client: str = ""
    node: str | None = None  # None for a client that chooses nodes itself.
    began: float = 0.0
    ended: float = inf
    outcome: Outcome = Outcome.OK
    value: object = None  # None is an absent edge.
    version: int | None = None
    strong: bool = False
    ticket_of: "Op | None" = field(default=None, repr=False)
    degraded: bool | None = None  # None if the call does not say.
    error: str = ""

    @property
    def ok(self):
        return self.outcome is Outcome.OK

    @property
    def is_write(self):
        return self.kind in (Kind.PUT, Kind.DELETE, Kind.ADD)

    @property
    def may_apply(self):
        return self.outcome not in (Outcome.REFUSED, Outcome.CONFLICT)


class Row(NamedTuple):
    to_id: int
    data: bytes
    version: int
    id: int
    time: int


@dataclass
class Survey:
    """The rows, and every node's answers, once clients have stopped and the nodes have had time."""

    began: float
    ended: float
    lists: dict  # (type, from): rows in list order.
    totals: dict = field(default_factory=dict)  # By counter.
    answers: dict = field(default_factory=dict)  # node: {question: answer}

    def expected(self, question):
        """Questions are ("count", list), ("ids", list, limit), ("rows", list, limit), ("total", counter)."""
        what, key, *limit = question
        if what == "total":
            return self.totals.get(key)
        rows = self.lists.get(key, [])
        if what == "count":
            return len(rows)
        return [row.to_id if what == "ids" else row for row in rows[: limit[0]]]


@dataclass
class Outage:
    """A node was dead or paused, so its silence is excused."""

    node: str
    began: float
    ended: float = inf


class Deposed(NamedTuple):
    """Another leader had raised the fences of these ids, and this node had no way to find that leader."""

    node: str
    ids: frozenset
    began: float
    ended: float


@dataclass
class History:
    ops: list = field(default_factory=list)  # In the order in which they ended.
    surveys: list = field(default_factory=list)
    outages: list = field(default_factory=list)
    deposed: list = field(default_factory=list)
    miscounts: list = field(default_factory=list)  # (list, count, rows), each seen in one snapshot.
    inverses: dict = field(default_factory=dict)  # Type to type, both ways.

    def inverse_of(self, edge):
        assoc_type, from_id, to_id = edge
        return (self.inverses[assoc_type], to_id, from_id) if assoc_type in self.inverses else None
