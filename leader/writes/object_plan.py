"""What object writes do: a pure function of the rows that they concern."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from tao.messages.peer import Change, StoredObject
from tao.messages.public import ObjectAction, ObjectWrite, WriteResult
from tao.model.errors import Conflict, InvalidArgument, Overloaded, TaoError
from tao.model.keys import object_key
from tao.model.types.namespaces import Namespaces, foreign_object
from tao.model.values import (
    Scalar,
    from_values,
    header_size,
    pack_fields,
    pairs_size,
    to_values,
    unpack_fields,
)
from tao.model.writes import failed
from tao.storage.rows.fences import Fence
from tao.storage.rows.objects import ObjectRow

# A larger object is announced, and fetched again by the nodes that want it.
_MAX_FIELDS_IN_CHANGE = 4096


@dataclass(slots=True)
class _Unpacked:
    """An object's fields while they are changed in place, so that each write costs only its own size."""

    values: dict[str, Scalar]
    pairs_size: int


class ObjectPlan:
    """Applies writes, in order, to `rows`, drawing versions from the fences."""

    def __init__(
        self, rows: dict[int, ObjectRow], now_ms: int, max_bytes: int, namespaces: Namespaces
    ) -> None:
        self._namespaces = namespaces
        self._changed_rows: dict[int, ObjectRow | None] = {}
        self._unpacked: dict[int, _Unpacked] = {}
        self._rows = rows
        self._now_ms = now_ms
        self._max_bytes = max_bytes
        self._versions: dict[int, int] = {}

    @property
    def changed_rows(self) -> dict[int, ObjectRow | None]:
        while self._unpacked:
            object_id, unpacked = self._unpacked.popitem()
            if (row := self._changed_rows.get(object_id)) is not None:
                row.fields = pack_fields(unpacked.values)
        return self._changed_rows

    def stored(self, object_id: int) -> ObjectRow | None:
        """The row as the writes so far have left it."""
        if (unpacked := self._unpacked.pop(object_id, None)) and (row := self._changed_rows.get(object_id)):
            row.fields = pack_fields(unpacked.values)
        return self._rows.get(object_id)

    def apply(self, write: ObjectWrite, fence: Fence) -> WriteResult:
        assert write.id is not None
        row = self._rows.get(write.id)
        old = row if row is not None and row.is_alive(self._now_ms) else None
        if (
            old
            and write.in_namespace is not None
            and write.in_namespace != self._namespaces.name_of(old.object_type)
        ):
            return failed(foreign_object(old.id))
        unchanged = WriteResult(False, *((0, 0) if old is None else (old.id, old.version)), created=False)
        try:
            _check_version(write, unchanged.version)
            if write.action == ObjectAction.REMOVE:
                if row is not None:  # An expired row goes too.
                    self._store(write.id, None, fence)
                return WriteResult(old is not None, 0, 0, created=False)
            if old is None and write.action not in (ObjectAction.ADD, ObjectAction.PUT):
                return unchanged
            given = from_values(write.fields or {})
            if old is None or write.action in (ObjectAction.PUT, ObjectAction.REPLACE):
                fields: bytes | None = pack_fields(given)
                self._check_size(len(fields or b""))
                self._unpacked.pop(write.id, None)
            else:
                fields, given = None, self._change_fields(write, old, given)
            new = self._new_row(write.id, write, old, fields, fence.last_sequence + 1)
        except TaoError as error:
            return replace(unchanged, error=error.as_failure(), created=None)
        self._store(write.id, new, fence)
        result = WriteResult(True, new.id, new.version, created=old is None)
        if write.action == ObjectAction.INCREMENT:
            result.fields = to_values(given)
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

    def _change_fields(
        self, write: ObjectWrite, old: ObjectRow, given: dict[str, Scalar]
    ) -> dict[str, Scalar]:
        """Returns the new values of those that were given. If it raises, nothing has changed."""
        if (unpacked := self._unpacked.get(old.id)) is None:
            if old.fields is None:
                raise Overloaded("too many large objects are being changed at once")
            values = unpack_fields(old.fields)
            unpacked = self._unpacked[old.id] = _Unpacked(values, pairs_size(values))
        values, removed = unpacked.values, write.remove_fields or []
        if write.action == ObjectAction.INCREMENT:
            given = {name: _add(name, values.get(name, 0), amount) for name, amount in given.items()}
        replaced = {name: values[name] for name in (*removed, *given) if name in values}
        size = unpacked.pairs_size - pairs_size(replaced) + pairs_size(given)
        self._check_size(header_size(len(values) - len(replaced) + len(given)) + size)
        for name in removed:
            values.pop(name, None)
        values |= given
        unpacked.pairs_size = size
        return given

    def _check_size(self, size: int) -> None:
        if size > self._max_bytes:
            raise InvalidArgument(f"fields would be {size} bytes, over max_object_data ({self._max_bytes})")

    def _new_row(
        self, object_id: int, write: ObjectWrite, old: ObjectRow | None, fields: bytes | None, version: int
    ) -> ObjectRow:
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
        self._changed_rows[object_id] = new
        if new is None:
            del self._rows[object_id]
        else:
            self._rows[object_id] = new


def _check_version(write: ObjectWrite, version: int) -> None:
    if write.action == ObjectAction.ADD and version:
        raise Conflict(f"object {write.id} exists")
    if write.if_version is not None and write.if_version != version:
        raise Conflict(f"object {write.id} is at version {version}, not {write.if_version}")


def _add(name: str, current: Scalar, amount: Scalar) -> int | float:
    if isinstance(current, bool | str | bytes) or isinstance(amount, bool | str | bytes):
        raise InvalidArgument(f"field {name!r}, and the amount to add to it, must be numbers")
    total = current + amount
    if not (math.isfinite(total) if isinstance(total, float) else -(2**63) <= total < 2**63):
        raise InvalidArgument(f"field {name!r} would overflow")
    return total
