"""What edge writes do to their lists: a pure function of the rows that they concern."""

from collections.abc import Mapping

from msgspec.structs import replace

from tao.messages.peer import Change
from tao.messages.public import EdgeAction, EdgeWrite, WriteResult
from tao.model import packed
from tao.model.errors import Conflict, Overloaded
from tao.model.keys import list_key
from tao.model.packed import Row
from tao.model.slots import SLOT_COUNT
from tao.model.writes import failed
from tao.storage.rows.edges import Head
from tao.storage.rows.fences import Fence

# For more edges than this, refetching a list is cheaper for every node than applying the change.
_MAX_EDGES_IN_CHANGE = 128


class EdgePlan:
    """Applies writes, in order, to `heads` and `rows`, drawing versions and ids from the fences."""

    def __init__(
        self,
        heads: dict[bytes, Head],
        rows: dict[bytes, dict[int, Row]],
        now_ms: int,
        corrections: Mapping[bytes, int],
    ) -> None:
        self.changed_rows: dict[bytes, dict[int, Row | None]] = {}
        self._heads = heads
        self._rows = rows
        self._now_ms = now_ms
        self._corrections = dict(corrections)
        self._versions_before: dict[bytes, int] = {}
        self._recounted: set[bytes] = set()

    @property
    def changed_heads(self) -> dict[bytes, Head]:
        return {key: self._heads[key] for key in self._versions_before}

    def apply(self, write: EdgeWrite, fence: Fence) -> WriteResult:
        key = list_key(write.assoc_type, write.from_id)
        action = write.action
        if action == EdgeAction.RECOUNT:
            self._advance(key, fence).count += self._corrections.pop(key, 0)
            self._recounted.add(key)
            return result_of(True, None)
        old = self._rows[key].get(write.to_id)
        version = 0 if old is None else old.version
        if write.if_version is not None and write.if_version != version:
            conflict = Conflict(f"the edge is at version {version}, not {write.if_version}")
            return replace(result_of(False, old), error=conflict.as_failure(), created=None)
        if action == EdgeAction.PUT:
            return self._put(key, write, old, fence)
        if old is None:
            return result_of(False, None)
        if action == EdgeAction.REMOVE:
            self._store(key, old.to_id, None, fence)
            return result_of(True, None)
        if action == EdgeAction.CHANGE_TYPE:
            return self._change_type(key, write, old, fence)
        if old.hidden != (action == EdgeAction.RESTORE):
            return result_of(False, old)
        version = fence.last_sequence + 1
        if action == EdgeAction.TOUCH:
            new = replace(old, time=self._time(key, write), seq=version, version=version)
        elif action == EdgeAction.SET_RANK:
            new = replace(old, rank=write.rank, version=version)
        elif action == EdgeAction.SET_DATA:
            new = replace(old, data=write.data, version=version)
        else:
            new = replace(old, hidden=action == EdgeAction.HIDE, version=version)
        return self._store(key, old.to_id, new, fence)

    def changes(self) -> list[Change]:
        changes = []
        for key, before in self._versions_before.items():
            head, rows = self._heads[key], self.changed_rows.get(key, {})
            change = Change(key, before, head.version, head.count)
            if key in self._recounted or len(rows) > _MAX_EDGES_IN_CHANGE:
                change.opaque = True
            else:
                change.written = packed.pack([row.without_large_data() for row in rows.values() if row])
                change.removed = [to_id for to_id, row in rows.items() if row is None] or None
            changes.append(change)
        return changes

    def _put(self, key: bytes, write: EdgeWrite, old: Row | None, fence: Fence) -> WriteResult:
        version = fence.last_sequence + 1
        hidden = bool(write.hidden)
        if old is None:
            edge_id = self._new_id(fence)
            time = self._time(key, write)
            new = Row(
                write.to_id, time, version, edge_id, version, write.rank or 0, hidden, write.data or b""
            )
            result = self._store(key, write.to_id, new, fence)
            result.created = True
            return result
        rank = old.rank if write.rank is None else write.rank
        new = replace(old, rank=rank, hidden=hidden, data=old.data if write.data is None else write.data)
        if write.keep_newer and write.time is not None and write.time <= old.time:
            if write.time < old.time or new == old:
                return result_of(False, old)
            return self._store(key, write.to_id, replace(new, version=version), fence)
        new = replace(new, time=self._time(key, write), seq=version, version=version)
        return self._store(key, write.to_id, new, fence)

    def _change_type(self, key: bytes, write: EdgeWrite, old: Row, fence: Fence) -> WriteResult:
        if old.data is None:
            return failed(Overloaded("too many edges with large data are changing type at once"))
        assert write.new_type is not None
        self._store(key, old.to_id, None, fence)
        moved = replace(old, version=fence.last_sequence + 1)
        return self._store(list_key(write.new_type, write.from_id), old.to_id, moved, fence)

    def _new_id(self, fence: Fence) -> int:
        fence.last_edge_number += 1
        return fence.last_edge_number * SLOT_COUNT + fence.slot

    def _time(self, key: bytes, write: EdgeWrite) -> int:
        if write.time is not None:
            return write.time
        head = self._head(key)
        head.last_time = max(head.last_time, self._now_ms)
        return head.last_time

    def _store(self, key: bytes, to_id: int, new: Row | None, fence: Fence) -> WriteResult:
        rows = self._rows[key]
        old = rows.pop(to_id, None)
        if new is not None:
            rows[to_id] = new
        self._advance(key, fence).count += _counts(new) - _counts(old)
        self.changed_rows.setdefault(key, {})[to_id] = new
        return result_of(True, new)

    def _advance(self, key: bytes, fence: Fence) -> Head:
        head = self._head(key)
        self._versions_before.setdefault(key, head.version)
        fence.last_sequence += 1
        head.version = fence.last_sequence
        return head

    def _head(self, key: bytes) -> Head:
        head = self._heads.get(key)
        if head is None:
            head = self._heads[key] = Head()
        return head


def _counts(row: Row | None) -> bool:
    return row is not None and not row.hidden


def result_of(applied: bool, row: Row | None) -> WriteResult:
    if row is None:
        return WriteResult(applied, 0, 0, created=False)
    return WriteResult(applied, row.id, row.version, created=False)
