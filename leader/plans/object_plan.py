"""What object writes do: a pure function of the rows that they concern."""

import math
from dataclasses import dataclass

from tao.model.errors import Conflict, InvalidArgument, Overloaded, TaoError
from tao.model.types.namespaces import Namespaces, foreign_object
from tao.model.values import Scalar, header_size, pack_fields, pairs_size, unpack_fields
from tao.routing.actions import ADD_OBJECT, INCREMENT_OBJECT, PUT_OBJECT, REMOVE_OBJECT, REPLACE_OBJECT
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with
from tao.storage.rows.objects import ObjectRow
from tao.storage.writes.stored import SlotRow, Stored

_NO_FIELDS = pack_fields({})


@dataclass(slots=True)
class _Unpacked:
    """An object's fields while they are changed in place, so that each write costs only its own size."""

    values: dict[str, Scalar]
    pairs_size: int


class ObjectPlan:
    """Applies writes, in order, to the stored rows, drawing versions from the fences."""

    def __init__(self, stored: Stored, max_bytes: int, namespaces: Namespaces) -> None:
        self.versions: dict[int, int] = {}  # Of each object that has changed, also if it was removed.
        self._stored = stored
        self._max_bytes = max_bytes
        self._namespaces = namespaces
        self._unpacked: dict[int, _Unpacked] = {}

    def pack(self) -> None:
        """Brings the rows' fields up to date with the writes so far."""
        while self._unpacked:
            id_, unpacked = self._unpacked.popitem()
            if id_ in self.versions and (row := self._stored.objects[id_]) is not None:
                row.fields = pack_fields(unpacked.values)

    def apply(self, write: Operation, fence: SlotRow) -> Outcome:
        row = self._stored.objects[write.id]
        old = row if row is not None and row.is_alive(self._stored.now_ms) else None
        namespace = write.options.in_namespace
        try:
            if (
                old is not None
                and namespace is not None
                and namespace != self._namespaces.name_of(old.object_type)
            ):
                old = None  # Its version is not the caller's to know.
                raise foreign_object(write.id)
            return self._apply(write, row, old, fence)
        except Overloaded as error:
            return failed_with(error)
        except TaoError as error:
            outcome = _unchanged(old, fence)
            outcome.code, outcome.message = int(error.code), error.message
            return outcome

    def _apply(
        self, write: Operation, row: ObjectRow | None, old: ObjectRow | None, fence: SlotRow
    ) -> Outcome:
        """`old` is the row, unless that has expired. If it raises, nothing has changed."""
        action, data, fields = write.action, write.data or _NO_FIELDS, None
        _check_version(write, 0 if old is None else old.version)
        if action == REMOVE_OBJECT:
            if row is not None:  # An expired row goes too.
                self._store(write.id, None, fence)
            return Outcome(old is not None, 0, 0, fence.last_sequence)
        if old is None and action not in (ADD_OBJECT, PUT_OBJECT):
            return _unchanged(None, fence)
        if old is None or action in (PUT_OBJECT, REPLACE_OBJECT):
            self._check_size(len(data))
            self._unpacked.pop(write.id, None)
            fields = data
        else:
            given = self._change_fields(write, old, unpack_fields(data))
        new = self._new_row(write, old, fields, fence.last_sequence + 1)
        self._store(write.id, new, fence)
        outcome = Outcome(True, new.id, new.version, fence.last_sequence, old is None)
        if action == INCREMENT_OBJECT:
            outcome.data = pack_fields(given)
        return outcome

    def _change_fields(self, write: Operation, old: ObjectRow, given: dict[str, Scalar]) -> dict[str, Scalar]:
        """Returns the new values of those that were given."""
        if (unpacked := self._unpacked.get(old.id)) is None:
            if old.fields is None:
                raise Overloaded("too many large objects are being changed at once")
            values = unpack_fields(old.fields)
            unpacked = self._unpacked[old.id] = _Unpacked(values, pairs_size(values))
        values, removed = unpacked.values, write.options.remove_fields or []
        if write.action == INCREMENT_OBJECT:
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
        self, write: Operation, old: ObjectRow | None, fields: bytes | None, version: int
    ) -> ObjectRow:
        given, now_ms = write.options, self._stored.now_ms
        new = ObjectRow(write.id, 0, now_ms if old is None else old.created_at, version, None, fields)
        if old is None or write.action == PUT_OBJECT:
            assert given.object_type is not None
            new.object_type = given.object_type
            if given.time is not None:
                new.created_at = given.time
        else:
            new.object_type, new.expires_at = old.object_type, old.expires_at
        if given.ttl_ms is not None:
            new.expires_at = now_ms + given.ttl_ms
        elif given.expires_at is not None:
            new.expires_at = given.expires_at or None
        return new

    def _store(self, id_: int, new: ObjectRow | None, fence: SlotRow) -> None:
        fence.last_sequence += 1
        self.versions[id_] = fence.last_sequence
        self._stored.old_objects.setdefault(id_, self._stored.objects[id_])
        self._stored.objects[id_] = new


def _unchanged(row: ObjectRow | None, fence: SlotRow) -> Outcome:
    if row is None:
        return Outcome(False, 0, 0, fence.last_sequence)
    return Outcome(False, row.id, row.version, fence.last_sequence)


def _check_version(write: Operation, version: int) -> None:
    if write.action == ADD_OBJECT and version:
        raise Conflict(f"object {write.id} exists")
    wanted = write.options.if_version
    if wanted is not None and wanted != version:
        raise Conflict(f"object {write.id} is at version {version}, not {wanted}")


def _add(name: str, current: Scalar, amount: Scalar) -> int | float:
    if isinstance(current, bool | str | bytes) or isinstance(amount, bool | str | bytes):
        raise InvalidArgument(f"field {name!r}, and the amount to add to it, must be numbers")
    total = current + amount
    if not (math.isfinite(total) if isinstance(total, float) else -(2**63) <= total < 2**63):
        raise InvalidArgument(f"field {name!r} would overflow")
    return total
