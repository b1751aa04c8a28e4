"""What an inverse means: a write either way is made on the primary edge, and the other mirrors it."""

from copy import copy
from dataclasses import replace

from tests.model.edges import Action, Edges, T

FOLLOWS, FOLLOWED_BY, FRIEND = 1, 2, 3
INVERSE = {FOLLOWS: FOLLOWED_BY, FOLLOWED_BY: FOLLOWS, FRIEND: FRIEND}


def key_of(edge):
    return edge.assocType, edge.fromId, edge.toId


def reverse(key):
    type_, from_id, to_id = key
    return INVERSE[type_], to_id, from_id


def is_mirror(key):
    type_, from_id, to_id = key
    return type_ == FOLLOWED_BY or (type_ == FRIEND and from_id > to_id)


def primary(key):
    return reverse(key) if is_mirror(key) else key


def without_repeated_pairs(writes):
    """Splits a batch. A mirror takes only a batch's last state, so the results before it cannot be told."""
    batches = [[]]
    for write in writes:
        earlier = {primary(key_of(each)) for each in batches[-1]}
        if write.assocType in INVERSE and primary(key_of(write)) in earlier:
            batches.append([])
        batches[-1].append(write)
    return batches


class PairedEdges(Edges):
    def __init__(self):
        super().__init__()
        self._reported_ids = {}
        self._settled_stamp = 0

    def apply(self, write, sent_ms):
        if write.action == Action.CHANGE_TYPE and INVERSE.keys() & {write.assocType, write.newType}:
            return False, T.ErrorCode.INVALID_ARGUMENT, None
        if write.action != Action.CHECK_LIST:
            write = copy(write)
            write.assocType, write.fromId, write.toId = primary(key_of(write))
        return super().apply(write, sent_ms)

    def stored(self, write):
        return self.edges.get(primary(key_of(write)))

    def check_id(self, write, edge, id_):
        if edge and is_mirror(key_of(write)):
            self._reported_ids[key_of(write)] = id_
        else:
            super().check_id(write, edge, id_)

    def settle(self, stored, tie_breaks):
        old_mirrors = {key: self.edges.pop(key) for key in list(self.edges) if is_mirror(key)}
        super().settle(stored)
        for edge in list(self.edges.values()):
            if edge.type in INVERSE and (key := reverse(edge.key)) != edge.key:
                assert key in stored, f"{edge} has no inverse"
                old = old_mirrors.get(key)
                mirror = replace(edge, type=key[0], from_id=key[1], to_id=key[2], id=old and old.id)
                if edge.stamp <= self._settled_stamp:
                    mirror.stamp = old.stamp
                self.adopt_id(mirror, self._reported_ids.pop(key, stored[key].id))
                self.edges[key] = mirror
        self._order_ties(tie_breaks)

    def _order_ties(self, tie_breaks):
        """One batch's edges go ahead of earlier ones, but a list that has mirrors takes them in any order."""
        placed = [
            edge
            for edge in self.edges.values()
            if edge.stamp > self._settled_stamp and edge.type in (FOLLOWED_BY, FRIEND)
        ]
        for edge in sorted(placed, key=lambda edge: tie_breaks[edge.key]):
            edge.stamp = next(self.stamps)
        self._settled_stamp = next(self.stamps)
