"""What object writes do: a pure function of the rows that they concern."""

import math

from msgspec.structs import replace

from tao.errors import Conflict, InvalidArgument, Overloaded, TaoError
from tao.keys import object_key
from tao.storage.fences import Fence
from tao.storage.objects import ObjectRow
from tao.values import Scalar, from_values, pack_fields, to_values, unpack_fields
from tao.wire.messages import ObjectAction, ObjectWrite, WriteResult
from tao.wire.peer_messages import Change, StoredObject

# A larger object is announced, and fetched again by the nodes that want it.
_MAX_FIELDS_IN_CHANGE = 4096


class ObjectPlan:
    """Applies writes, in order, to `rows`, drawing versions from the fences."""

    def __init__(self, rows: dict[int, ObjectRow], now_ms: int, max_bytes: int) -> None:
        self.changed_rows: dict[int, ObjectRow | None] = {}
        self._rows = rows
        self._now_ms = now_ms
        self._max_bytes = max_bytes
        self._versions: dict[int, int] = {}

    def apply(self, write: ObjectWrite, fence: Fence) -> WriteResult:
        assert write.id is not None
        row = self._rows.get(write.id)
        old = row if row is not None and row.is_alive(self._now_ms) else None
        unchanged = WriteResult(False, 0, 0) if old is None else WriteResult(False, old.id, old.version)
        try:
            _check_version(write, unchanged.version)
            if write.action == ObjectAction.REMOVE:
                if row is not None:  # An expired row goes too.
                    self._store(write.id, None, fence)
                return WriteResult(old is not None, 0, 0)
            if old is None and write.action not in (ObjectAction.ADD, ObjectAction.PUT):
                return unchanged
            fields = _new_fields(write, old)
            new = self._new_row(write.id, write, old, pack_fields(fields), fence.last_sequence + 1)
        except TaoError as error:
            return replace(unchanged, error=error.as_failure())
        self._store(write.id, new, fence)
        result = WriteResult(True, new.id, new.version)
        if write.action == ObjectAction.INCREMENT:
            result.fields = to_values({name: fields[name] for name in write.fields or ()})
        return result

    def changes(self) -> list[Change]:
        changes = []
        for object_id, row in self.changed_rows.items():
            change = Change(object_key(object_id), 0, self._versions[object_id])
            if row is not None:
                # A change may be slow to arrive, so it cannot say how much longer an object lives.
                if (
                    row.expires_at is not None
                    or row.fields is None
                    or len(row.fields) > _MAX_FIELDS_IN_CHANGE
                ):
                    change.opaque = True
                else:
                    change.stored_object = StoredObject(row.object_type, row.created_at, row.fields)
            changes.append(change)
        return changes

    def _new_row(
        self, object_id: int, write: ObjectWrite, old: ObjectRow | None, fields: bytes, version: int
    ) -> ObjectRow:
        if len(fields) > self._max_bytes:
            raise InvalidArgument(
                f"fields would be {len(fields)} bytes, over max_object_data ({self._max_bytes})"
            )
        new = ObjectRow(object_id, 0, self._now_ms if old is None else old.created_at, version, None, fields)
        if old is None or write.action == ObjectAction.PUT:
            assert write.object_type is not None
            new.object_type = write.object_type
            if write.created_at is not None:
                new.created_at = write.created_at
        else:
            new.object_type, new.expires_at = old.object_type, old.expires_at
        if write.ttl_ms is not None:
            new.expires_at = self._now_ms + write.ttl_ms
        elif write.expires_at is not None:
            new.expires_at = write.expires_at or None
        return new

    def _store(self, object_id: int, new: ObjectRow | None, fence: Fence) -> None:
        fence.last_sequence += 1
        self._versions[object_id] = fence.last_sequence
        self.changed_rows[object_id] = new
        if new is None:
            del self._rows[object_id]
        else:
            self._rows[object_id] = new


def _check_version(write: ObjectWrite, version: int) -> None:
    if write.action == ObjectAction.ADD and version:
        raise Conflict(f"object {write.id} exists")
    if write.if_version is not None and write.if_version != version:
        raise Conflict(f"object {write.id} is at version {version}, not {write.if_version}")


def _new_fields(write: ObjectWrite, old: ObjectRow | None) -> dict[str, Scalar]:
    given = from_values(write.fields or {})
    if old is None or write.action in (ObjectAction.PUT, ObjectAction.REPLACE):
        return given
    if old.fields is None:
        raise Overloaded("too many large objects are being changed at once")
    fields = unpack_fields(old.fields)
    if write.action == ObjectAction.INCREMENT:
        return fields | {name: _add(name, fields.get(name, 0), amount) for name, amount in given.items()}
    for name in write.remove_fields or ():
        fields.pop(name, None)
    return fields | given


def _add(name: str, current: Scalar, amount: Scalar) -> int | float:
    if isinstance(current, bool | str | bytes) or isinstance(amount, bool | str | bytes):
        raise InvalidArgument(f"field {name!r}, and the amount to add to it, must be numbers")
    total = current + amount
    if not (math.isfinite(total) if isinstance(total, float) else -(2**63) <= total < 2**63):
        raise InvalidArgument(f"field {name!r} would overflow")
    return total
