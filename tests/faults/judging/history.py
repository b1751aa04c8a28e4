"""What clients saw and what was done to the cluster, as plain values. All times are from one clock."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from time import monotonic
from typing import NamedTuple

# How long after its time was up a write may still land, since its commit may have been under way.
COMMIT_ALLOWANCE_S = 1.0


class Kind(StrEnum):
    PUT = "put"  # Gives an edge data that no other write gives.
    DELETE = "delete"
    READ = "read"
    ADD = "add"  # Adds one to a counter. Its value is the new total.
    TOTAL = "total"  # Reads a counter.
    HIT = "hit"  # Repeats a read that this node has already answered, of a list that nobody writes.
    MINT = "mint"  # Adds an object under a new id. Its value is a tag that no other object is given.
    PUSH = "push"  # Adds an edge that no other write adds, for a pop to take.
    POP = "pop"  # Its key is a list, and its value the ids at the far ends of the edges that it was given.
    REPEAT = "repeat"  # Sends an answered write again, with the same `request_id`.
    ATOMIC = "atomic"  # A batch, whose effects its caller judges. Its key is its first edge.
    TRANSACT = "transact"  # Gives some cells its value, a tag, if what it has seen of others still holds.
    VIEW = "view"  # An atomic read of cells.
    GLANCE = "glance"  # A read of cells that need not be atomic.


class Outcome(StrEnum):
    OK = "ok"
    CONFLICT = "conflict"
    REFUSED = "refused"  # UNAVAILABLE or OVERLOADED: certainly not applied.
    UNKNOWN = "unknown"  # OUTCOME_UNKNOWN.
    SILENT = "silent"  # The connection broke, or no answer came.
    WRONG = "wrong"  # An error that no valid call should get.


class Seen(NamedTuple):
    """What a read found in one cell. An absent cell has no tag, and version 0."""

    cell: tuple
    tag: str | None
    version: int
    in_list: bool = False  # It was read as part of a whole list.
    name: str | None = None  # An object's unique value.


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
    limit: int | None = None  # Of a pop.
    result: object = None  # All that a write was told, but for its ticket.
    repeat_of: "Op | None" = field(default=None, repr=False)
    timeout_s: float | None = None  # None for a caller that retries by itself.
    expires: float = inf  # When a write's time was up.
    resends: bool = False  # Whether the client sends a write again, as a stock client does not.
    is_hasty: bool = False  # Whether its time is too short to outlast a fault.
    seen: list | tuple = ()
    written: dict | None = None  # A transaction's cells, each with its new version if the caller was told.

    @property
    def ok(self):
        return self.outcome is Outcome.OK

    @property
    def is_write(self):
        return self.kind in (Kind.PUT, Kind.DELETE, Kind.ADD, Kind.MINT, Kind.PUSH, Kind.POP)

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
    minted: dict = field(default_factory=dict)  # By tag: the ids of the objects that have it.
    queued: set = field(default_factory=set)  # The edges that wait for a pop, in both directions.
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


@dataclass
class Span:
    began: float
    ended: float = inf


@contextmanager
def recorded_in(spans):
    """Adds the time that the block takes to one of a history's lists of spans."""
    spans.append(span := Span(monotonic()))
    yield
    span.ended = monotonic()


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
    survivable: list = field(default_factory=list)  # Spans in which no call may fail.
    held_commits: list = field(default_factory=list)  # Spans in which a commit was kept from its database.
    commits_sent: dict = field(default_factory=dict)  # By a put's data. Only the simulation can see these.

    def settled_at(self, write):
        """The time after which the write cannot take effect."""
        if write.ok:
            return write.ended
        latest = write.expires + COMMIT_ALLOWANCE_S
        held = (span for span in self.held_commits if span.began < latest and write.began < span.ended)
        return max([latest, *(span.ended + COMMIT_ALLOWANCE_S for span in held)])

    def pair_of(self, edge):
        """One name for an edge and its inverse."""
        return min(edge, self.inverse_of(edge) or edge)

    def inverse_of(self, edge):
        assoc_type, from_id, to_id = edge
        return (self.inverses[assoc_type], to_id, from_id) if assoc_type in self.inverses else None
