"""Edges as an attempt sees them: what it has read, with its own writes applied as a leader will."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter

from msgspec.structs import replace

from tao.client.transactions.log import Effect, Stamp, WriteLog, has_condition, unconditional
from tao.client.transactions.reads import ListKey, PlacedEdge, ReadSet, RemovalProbe
from tao.messages.public import Edge, EdgeAction, EdgeWrite, WriteResult
from tao.model.errors import Conflict, InvalidArgument
from tao.model.types.inverses import EdgeKey

# By the id at one end, the type, and the id at the other end.
_Effects = dict[int, dict[int, dict[int, list[Effect]]]]


class EdgeView:
    def __init__(self, reads: ReadSet, log: WriteLog) -> None:
        self.reads = reads
        self._log = log
        self._outgoing: _Effects = {}
        # The same effects, by to_id. The types' inverses are fetched only for a read that these may affect.
        self._incoming: _Effects = {}

    def current(self, list_key: ListKey, to_ids: list[int]) -> list[PlacedEdge | None]:
        """The edge to each id, hidden or not, or None where there is no edge."""
        found = self.reads.edges(list_key, to_ids)
        for index, to_id in enumerate(to_ids):
            key = EdgeKey(*list_key, to_id)
            for effect in self._effects_on(key):
                found[index] = effect.apply((key, found[index]))
        return found

    def written(self, list_key: ListKey) -> list[int]:
        """The to_ids of the list's edges that the attempt may have changed, from either end."""
        assoc_type, from_id = list_key
        groups = [self._outgoing.get(from_id, {}).get(assoc_type, {})]
        if from_id in self._incoming and (inverse := self.reads.inverse_of(assoc_type)) is not None:
            groups.append(self._incoming[from_id].get(inverse, {}))
        return list({to_id: None for group in groups for to_id, effects in group.items() if effects})

    def count(self, list_key: ListKey) -> int:
        count, written = self.reads.count(list_key), self.written(list_key)
        return (
            count + _visible(self.current(list_key, written)) - _visible(self.reads.edges(list_key, written))
        )

    def write(self, write: EdgeWrite) -> WriteResult:
        """If a condition does not hold, the result has the error, and the write changes nothing."""
        action, key, stamp = write.action, EdgeKey.of(write), self._log.stamp()
        if action == EdgeAction.RECOUNT:
            raise InvalidArgument("invalid(), or RECOUNT, cannot be part of a transaction")
        if action == EdgeAction.CHECK_LIST:
            return self._check_list(write, stamp)
        if write.data is not None:
            write = replace(write, data=bytes(write.data))  # The caller may go on to change a bytearray.
        if not has_condition(write):
            if action == EdgeAction.CHECK:
                raise InvalidArgument("CHECK needs if_version or if_exists")
            if action == EdgeAction.PUT and not write.keep_newer:  # It needs no read, and so no check.
                return self._keep(write, stamp, WriteResult(True, stamp.number, stamp.number))
        [old] = self.current(key[:2], [key.to_id])
        if (refusal := _refusal(write, old)) is not None:
            return replace(_result(False, old), error=Conflict(refusal).as_failure(), created=None)
        if action == EdgeAction.CHECK:
            return _result(False, old)
        new = _after(write, stamp, (key, old))
        if new is old and not (action == EdgeAction.REMOVE and write.keep_newer):
            return self._keep(write, None, _result(False, old))
        if action == EdgeAction.PUT and write.keep_newer:
            return self._put_unless_removed(write, stamp, old, new)
        if action == EdgeAction.CHANGE_TYPE and old is not None:
            new = self._move(write, stamp, old)
        return self._keep(write, stamp, _result(new is not old, new, created=old is None and new is not None))

    def _put_unless_removed(
        self, write: EdgeWrite, stamp: Stamp, old: PlacedEdge | None, new: PlacedEdge | None
    ) -> WriteResult:
        key, time = EdgeKey.of(write), write.time or 0
        own = [each.removed_at for each in self._effects_on(key) if each.removed_at is not None]
        if any([time <= each for each in own]) or self.reads.is_forbidden(RemovalProbe(key, time)):
            return _result(False, old)
        result = self._keep(write, stamp, _result(True, new, created=old is None))
        # Removing an absent edge changes no version. So this CHECK makes the commit fail if a timed removal
        # arrives meanwhile, and forbids the PUT.
        self._log.append(self._log.edges, (EdgeWrite(EdgeAction.CHECK, *key, if_exists=True), None))
        return result

    def _move(self, write: EdgeWrite, stamp: Stamp, old: PlacedEdge) -> PlacedEdge:
        if write.new_type is None or write.new_type == write.assoc_type:
            raise InvalidArgument("CHANGE_TYPE needs a new_type that is not assoc_type")
        moved = PlacedEdge(
            replace(old.edge, assoc_type=write.new_type, version=stamp.number), old.tie_breaker
        )
        self._add(self._outgoing, EdgeKey.of(moved.edge), Effect(stamp.number, lambda _: moved))
        return moved

    def _check_list(self, write: EdgeWrite, stamp: Stamp) -> WriteResult:
        if write.if_version is None:
            raise InvalidArgument("CHECK_LIST needs if_version")
        list_key = write.assoc_type, write.from_id
        version = stamp.number if self.written(list_key) else self.reads.list_version(list_key)
        conflict = Conflict(f"the list is at version {version}, not {write.if_version}")
        return WriteResult(False, 0, version, None if version == write.if_version else conflict.as_failure())

    def _keep(self, write: EdgeWrite, stamp: Stamp | None, result: WriteResult) -> WriteResult:
        """Keeps the write for the commit.

        A write with no stamp has no effect, but is still sent, so that a node can refuse it if it is invalid.
        """
        sent = unconditional(write)
        self._log.append(self._log.edges, (sent, result))
        if stamp is not None:
            removed_at = sent.time if sent.action == EdgeAction.REMOVE and sent.keep_newer else None
            effect = Effect(stamp.number, partial(_after, sent, stamp), removed_at)
            self._add(self._outgoing, EdgeKey.of(sent), effect)
            self._add(self._incoming, EdgeKey(sent.assoc_type, sent.to_id, sent.from_id), effect)
        return result

    def _add(self, effects: _Effects, key: EdgeKey, effect: Effect) -> None:
        of_list = effects.setdefault(key.from_id, {}).setdefault(key.assoc_type, {})
        self._log.append(of_list.setdefault(key.to_id, []), effect)

    def _effects_on(self, key: EdgeKey) -> list[Effect]:
        assoc_type, from_id, to_id = key
        effects = self._outgoing.get(from_id, {}).get(assoc_type, {}).get(to_id, [])
        others = {
            other_type: of_list[to_id]
            for other_type, of_list in self._incoming.get(from_id, {}).items()
            # An edge from an id to itself, of a symmetric type, is its own other direction.
            if of_list.get(to_id) and (other_type, from_id) != (assoc_type, to_id)
        }
        inverse = self.reads.inverse_of(assoc_type) if others else None
        if inverse is None or inverse not in others:
            return effects
        return sorted(effects + others[inverse], key=attrgetter("number"))


def _refusal(write: EdgeWrite, old: PlacedEdge | None) -> str | None:
    version = 0 if old is None else old.edge.version
    if write.if_version is not None and write.if_version != version:
        return f"the edge is at version {version}, not {write.if_version}"
    return "there is no such edge" if write.if_exists and old is None else None


def _after(write: EdgeWrite, stamp: Stamp, state: tuple[EdgeKey, PlacedEdge | None]) -> PlacedEdge | None:
    """The edge after the write, in either direction. Returns the same object if nothing changes."""
    (key, old), action = state, write.action
    time = stamp.now_ms if write.time is None else write.time
    if old is not None and write.keep_newer and time < old.edge.time:
        return old
    if action == EdgeAction.PUT:
        return _after_put(write, stamp, time, key, old)
    if old is None or action in (EdgeAction.REMOVE, EdgeAction.CHANGE_TYPE):
        return None
    if old.edge.hidden != (action == EdgeAction.RESTORE):
        return old
    changed: Callable[..., Edge] = partial(replace, old.edge, version=stamp.number)
    if action == EdgeAction.TOUCH:
        return PlacedEdge(changed(time=time), stamp.number)
    if action == EdgeAction.SET_RANK:
        return old._replace(edge=changed(rank=write.rank or 0))
    if action == EdgeAction.SET_DATA:
        return old._replace(edge=changed(data=write.data or b""))
    return old._replace(edge=changed(hidden=action == EdgeAction.HIDE))


def _after_put(write: EdgeWrite, stamp: Stamp, time: int, key: EdgeKey, old: PlacedEdge | None) -> PlacedEdge:
    before = Edge(*key, stamp.number, time, 0, 0, False, b"") if old is None else old.edge
    edge = replace(
        before,
        time=time,
        rank=before.rank if write.rank is None else write.rank,
        hidden=bool(write.hidden),
        data=before.data if write.data is None else write.data,
    )
    keeps_place = write.keep_newer and time == before.time
    if old is not None and keeps_place:
        return old if edge == before else old._replace(edge=replace(edge, version=stamp.number))
    return PlacedEdge(replace(edge, version=stamp.number), stamp.number)


def _result(applied: bool, found: PlacedEdge | None, *, created: bool = False) -> WriteResult:
    id_, version = (0, 0) if found is None else (found.edge.id, found.edge.version)
    return WriteResult(applied, id_, version, created=created)


def _visible(edges: list[PlacedEdge | None]) -> int:
    return sum([each is not None and not each.edge.hidden for each in edges])
