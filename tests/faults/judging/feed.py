"""A reader that builds a copy of the graph from the change feed, and judges each change as it comes."""

import threading
import time
from dataclasses import astuple

from msgspec import structs

from tao import ChangeKind, CursorExpired, Overloaded, Unavailable
from tao.model.values import unpack_fields
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.survey import select
from tests.faults.workload import cells, graph
from tests.support import wait_until

MAX_CURSOR_BYTES = 1024
# The edge types and the object types that the fault suite's callers write.
WATCHED = (
    (
        graph.PLAIN,
        graph.TALLY,
        graph.NEVER_READ,
        *graph.INVERSES,
        *cells.FORWARDS,
        *cells.BACKWARDS,
        201,
        202,
    ),
    (1, cells.ACCOUNT),
)

_EDGES = (
    """SELECT slot, assoc_type, from_id, to_id, id, time_ms, edge_rank, version, hidden, data FROM tao_edge"""
)
_OBJECTS = "SELECT slot, id, object_type, created_ms, version, data, expires_ms FROM tao_object"


class Copy:
    """Each change must fit the row as the earlier ones left it, so a repeat, a gap or a swap shows at once.

    After a snapshot the log repeats what changed meanwhile, so that holds only once `is_exact` is set.
    """

    def __init__(self, is_exact=True):
        self.rows = {}
        self.problems = []
        self.changes = 0
        self.is_exact = is_exact
        self._versions = {}

    def apply(self, change):
        edge, found = change.edge, change.object
        if edge:
            key, row, version = (
                (edge.assoc_type, edge.from_id, edge.to_id),
                structs.astuple(edge),
                edge.version,
            )
        else:
            key, row, version = found.id, astuple(found), found.version
        old = self.rows.pop(key, None)
        if change.kind is ChangeKind.PUT:
            self.rows[key] = row
            fits = change.created == (old is None) and row != old and version >= self._versions.get(key, 0)
        else:
            fits = row == old
        if self.is_exact and not fits:
            self.problems.append(f"{change.kind.name} {row}, created={change.created}, came after {old}")
        if len(change.cursor) >= MAX_CURSOR_BYTES:
            self.problems.append(f"a cursor has {len(change.cursor)} bytes")
        self._versions[key] = version
        self.changes += 1

    def differences(self, stored):
        return [
            f"the copy has {self.rows.get(key)}, and the database has {stored.get(key)}"
            for key in sorted(self.rows.keys() | stored.keys(), key=repr)
            if self.rows.get(key) != stored.get(key)
        ]


def stored_rows(databases, slot_map, assoc_types, object_types):
    """In the form of a Copy's."""
    rows = {}
    for name in sorted({span.placement.database for span in slot_map.ranges}):
        for slot, *edge in select(databases[name], _EDGES):
            if slot_map.placements[slot].database == name and edge[0] in assoc_types:
                rows[tuple(edge[:3])] = tuple(edge)
        for slot, *found, data, expires_ms in select(databases[name], _OBJECTS):
            if slot_map.placements[slot].database == name and found[1] in object_types:
                rows[found[0]] = (*found, unpack_fields(data), expires_ms)
    return rows


class FeedReader:
    """Follows the feed on a thread, and now and then starts again on another node, from the middle of a page.

    `connect` makes a client. Where commits can be lost, the reader starts over when its cursor fails.
    """

    def __init__(self, connect, types, random, *, pause_s, snapshot=False, may_expire=False):
        self.copy = Copy(is_exact=not snapshot)
        self.restarts = self.expiries = 0
        self._connect, self._types, self._random = connect, types, random
        self._pause_s, self._snapshot, self._may_expire = pause_s, snapshot, may_expire
        self._cursor = self._crash = None
        self._caught_up_since = 0
        self._is_hurried = False
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self):
        self._thread.start()
        wait_until(lambda: self._cursor or self._crash, "the watch to begin", timeout=60)
        return self

    def close(self):
        self._closed.set()
        self._thread.join()

    def violations(self, read_rows, wait_s=15):
        """Call it while nothing is being written."""
        give_up_at, self._is_hurried = time.monotonic() + wait_s, True
        while True:
            self._await_catching_up()
            # The rows can still change: a write of unknown outcome may land, or an inverse be caught up.
            differences = self.copy.differences(read_rows())
            if not differences or self._crash or time.monotonic() > give_up_at:
                break
        self._is_hurried, self.copy.is_exact = False, True
        found = [repr(self._crash)] if self._crash else []
        return [Violation(Rule.FEED, each) for each in found + self.copy.problems[:5] + differences[:5]]

    def _await_catching_up(self):
        now = time.monotonic()
        wait_until(lambda: self._caught_up_since > now or self._crash, "the reader to catch up", timeout=90)

    def _run(self):
        try:
            while not self._closed.is_set():
                with self._connect() as client:
                    for _ in range(self._random.randint(1, 40)):
                        self._read_a_page(client)
                self.restarts += 1
        except Exception as error:
            self._crash = error

    def _read_a_page(self, client):
        random, began = self._random, time.monotonic()
        if self._closed.wait(0.02 if self._is_hurried else random.uniform(0, 2 * self._pause_s)):
            return
        limit = 1000 if self._is_hurried else random.choice([7, 100, 1000, 1000])
        wait_s = 0 if self._is_hurried else random.choice([0, 1, 1, 1])
        try:
            page = client.watch_page(*self._types, self._cursor, self._snapshot, wait_s=wait_s, limit=limit)
        except (Unavailable, Overloaded):
            return
        except CursorExpired as error:
            if not (self._may_expire and "lost commits" in error.message):
                raise
            problems, self.copy = self.copy.problems, Copy(is_exact=False)
            self.copy.problems, self._cursor, self._snapshot = problems, None, True
            self.expiries += 1
            return
        if page.items and not self._is_hurried and random.random() < 0.2:
            taken = page.items[: random.randint(1, len(page.items))]
            self._cursor = taken[-1].cursor
        else:
            taken, self._cursor = page.items, page.cursor
        for change in taken:
            self.copy.apply(change)
        if page.caught_up and len(taken) == len(page.items) and not wait_s:
            self._caught_up_since = began
