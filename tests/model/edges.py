"""What edge calls mean: dicts and sorting, with no cache.

The server chooses ids, versions and "now". The model checks each choice against the rules for it,
and from then on expects exactly that value.
"""

import itertools
import time
from collections import defaultdict
from dataclasses import dataclass, replace

from tests.support.raw import idl

T = idl()
Action = T.EdgeAction
INLINE_DATA_BYTES = 256
CLOCK_SLACK_MS = 1000  # The database may be on another machine.


def now_ms():
    return time.time_ns() // 1_000_000


def is_since(moment, start):
    return start - CLOCK_SLACK_MS <= moment <= now_ms() + CLOCK_SLACK_MS


def given(value, otherwise):
    return otherwise if value is None else value


def error_of(result):
    return result.error and result.error.code


def breaks_condition(write, old):
    if write.ifExists and old is None:
        return True
    return write.ifVersion is not None and write.ifVersion != (old.version if old else 0)


@dataclass
class Edge:
    type: int
    from_id: int
    to_id: int
    time: int = 0
    stamp: int = 0  # Counts the times given out, and so breaks ties.
    rank: int = 0
    hidden: bool = False
    data: bytes = b""
    id: int | None = None
    version: int | None = None
    timed_by: tuple | None = None  # The list whose "now" `time` is a guess at, until it has been seen.

    @property
    def key(self):
        return self.type, self.from_id, self.to_id

    def place(self, order=T.Order.NEWEST_FIRST):
        if order == T.Order.OLDEST_FIRST:
            return self.time, self.stamp
        return -self.rank if order == T.Order.BY_RANK else 0, -self.time, -self.stamp

    def within(self, low, high):
        return given(low, self.time) <= self.time <= given(high, self.time)

    def as_thrift(self):
        return T.Edge(*self.key, self.id, self.time, self.rank, self.version, self.hidden, self.data)


class Edges:
    def __init__(self):
        self.edges = {}
        self.removed_at = {}  # The latest time of a timed removal, by key.
        self.list_versions = {}  # As a read has just shown them.
        self.stamps = itertools.count(1)
        self._used_ids = set()
        self._highest_version = defaultdict(int)
        self._latest_now = defaultdict(int)

    def stored(self, write):
        return self.edges.get((write.assocType, write.fromId, write.toId))

    def visible(self, type_, from_id, to_id):
        edge = self.edges.get((type_, from_id, to_id))
        return edge if edge and not edge.hidden else None

    def select(self, type_, from_id, order=T.Order.NEWEST_FIRST, hidden=(False,), low=None, high=None):
        found = [
            edge
            for edge in self.edges.values()
            if edge.key[:2] == (type_, from_id) and edge.hidden in hidden and edge.within(low, high)
        ]
        return sorted(found, key=lambda edge: edge.place(order))

    def lookup(self, query):
        hidden = (False, True) if query.includeHidden else (False,)
        found = self.select(query.assocType, query.fromId, hidden=hidden, low=query.low, high=query.high)
        return [edge for edge in found if edge.to_id in query.toIds]

    def remaining(self, query, after=None):
        """All that a page query could return, were it not for its limit."""
        found = self.select(
            query.assocType, query.fromId, query.order, (bool(query.hidden),), query.low, query.high
        )
        found = [edge for edge in found if edge.rank >= given(query.minRank, edge.rank)]
        return [edge for edge in found if after is None or edge.place(query.order) > after][query.offset :]

    def apply(self, write, sent_ms):
        """Makes the write. Gives (applied, error code, the edge afterwards)."""
        key = write.assocType, write.fromId, write.toId
        old = self.edges.get(key)
        if write.action == Action.RECOUNT:
            return True, None, None
        if write.action == Action.CHECK_LIST:
            return (
                False,
                None if write.ifVersion == self.list_versions[key[:2]] else T.ErrorCode.CONFLICT,
                None,
            )
        if breaks_condition(write, old):
            return False, T.ErrorCode.CONFLICT, None
        if write.keepNewer and write.action == Action.REMOVE:
            self.removed_at[key] = max(write.time, self.removed_at.get(key, write.time))
            if old and old.time > write.time:
                return False, None, old
        elif write.keepNewer and key in self.removed_at and write.time <= self.removed_at[key]:
            return False, None, old
        if write.action == Action.REMOVE:
            return self.edges.pop(key, None) is not None, None, None
        new = self._changed(write, old, sent_ms)
        if new is None:
            return False, None, old
        if new == old:
            # It is applied, but the version need not rise, since nothing changed.
            self._highest_version[key] = old.version - 1
        new.version = None
        self.edges.pop(key, None)
        self.edges[new.key] = new
        return True, None, new

    def check_write(self, write, result, sent_ms):
        is_new = write.action == Action.PUT and self.stored(write) is None
        applied, error, edge = self.apply(write, sent_ms)
        assert result.created == (None if error else is_new and applied), (write, result)
        assert (result.applied, error_of(result)) == (applied, error), (write, result)
        if edge:
            self._adopt_version(edge, result.version)
        if not error and write.action != Action.CHECK_LIST:
            self.check_id(write, edge, result.id)
            assert result.version == (edge.version if edge else 0), (write, result)

    def check_id(self, write, edge, id_):
        if edge:
            self.adopt_id(edge, id_)
        else:
            assert id_ == 0, write

    def settle(self, seen):
        """Learns the server's choices from the stored edges, by key."""
        for edge in sorted(self.edges.values(), key=lambda edge: edge.stamp):
            if edge.version is None or edge.id is None or edge.timed_by:
                assert edge.key in seen, f"{edge} was not stored"
                self.adopt_id(edge, seen[edge.key].id)
                self._adopt_version(edge, seen[edge.key].version)
            if edge.timed_by:
                chosen = seen[edge.key].time
                assert is_since(chosen, edge.time), f"{chosen} is not the time now"
                assert chosen >= self._latest_now[edge.timed_by], "a leader's time went backwards"
                self._latest_now[edge.timed_by] = edge.time = chosen
                edge.timed_by = None

    def adopt_id(self, edge, id_):
        if edge.id is None:
            assert id_ > 0 and id_ not in self._used_ids, f"{id_} is not an id of its own for {edge}"
            self._used_ids.add(id_)
            edge.id = id_
        assert id_ == edge.id, edge

    def _adopt_version(self, edge, version):
        if edge.version is None:
            assert version > self._highest_version[edge.key], f"the version of {edge} did not rise"
            self._highest_version[edge.key] = edge.version = version

    def _changed(self, write, old, sent_ms):
        if write.action == Action.PUT:
            return self._put(write, old, sent_ms)
        if old is None:
            return None
        match write.action:
            case Action.TOUCH if not old.hidden:
                return self._timed(old, write.time, sent_ms)
            case Action.SET_RANK if not old.hidden:
                return replace(old, rank=write.rank)
            case Action.SET_DATA if not old.hidden:
                return replace(old, data=write.data)
            case Action.HIDE if not old.hidden:
                return replace(old, hidden=True)
            case Action.RESTORE if old.hidden:
                return replace(old, hidden=False)
            case Action.CHANGE_TYPE:
                return replace(old, type=write.newType)
        return None

    def _put(self, write, old, sent_ms):
        new = old or Edge(write.assocType, write.fromId, write.toId)
        new = replace(
            new, data=given(write.data, new.data), rank=given(write.rank, new.rank), hidden=bool(write.hidden)
        )
        if old and write.keepNewer and old.time >= write.time:
            # Large data is not read back in order to compare it, so giving it counts as a change.
            changes = new != old or len(write.data or b"") > INLINE_DATA_BYTES
            return new if old.time == write.time and changes else None
        return self._timed(new, write.time, sent_ms)

    def _timed(self, edge, moment, sent_ms):
        timed_by = edge.key[:2] if moment is None else None
        return replace(edge, time=given(moment, sent_ms), stamp=next(self.stamps), timed_by=timed_by)
