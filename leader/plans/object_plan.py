"""What object writes do: a pure function of the rows that they concern."""

from dataclasses import dataclass

from msgspec.structs import replace

from leader.plans.entry_changes import EntriesNeeded, require_entries
from tao.model.errors import Conflict, InvalidArgument, Overloaded, TaoError
from tao.model.feed.kept_types import OBJECT_SPACES
from tao.model.types.inverses import EdgeKey
from tao.model.types.namespaces import Namespaces, foreign_object
from tao.model.types.unique import UniqueFields
from tao.model.values import Scalar, header_size, incremented, pack_fields, pairs_size, unpack_fields
from tao.routing.actions import (
    ADD_OBJECT,
    INCREMENT_OBJECT,
    OWNS_ENTRY,
    PUT_OBJECT,
    REINDEX,
    REMOVE_OBJECT,
    REPLACE_OBJECT,
)
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with, pack
from tao.storage.rows.objects import SMALL_FIELDS, ObjectRow
from tao.storage.writes.stored import SlotRow, Stored

_NO_FIELDS = pack_fields({})


@dataclass(slots=True)
class _Unpacked:
    """An object's fields while they are changed in place, so that each write costs only its own size."""

    values: dict[str, Scalar]
    pairs_size: int


class ObjectPlan:
    """Applies writes, in order, to the stored rows, drawing versions from the fences."""

    def __init__(self, stored: Stored, max_bytes: int, namespaces: Namespaces, unique: UniqueFields) -> None:
        self.versions: dict[int, int] = {}  # The new version of each changed or removed object.
        self._stored = stored
        self._max_bytes = max_bytes
        self._namespaces = namespaces
        self._unique = unique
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
            outcome = self._apply(write, row, old, fence)
        except EntriesNeeded as error:
            return error.outcome
        except Overloaded as error:
            return failed_with(error)
        except TaoError as error:
            outcome = _unchanged(old, fence)
            outcome.code, outcome.message = int(error.code), error.message
            return outcome
        if write.options.entries is not None:
            outcome.entries = write.options.entries
        return outcome

    def _apply(
        self, write: Operation, row: ObjectRow | None, old: ObjectRow | None, fence: SlotRow
    ) -> Outcome:
        """`old` is `row`, or None if the row has expired. If this method raises, nothing has changed."""
        action, data, fields = write.action, write.data or _NO_FIELDS, None
        _check_conditions(write, 0 if old is None else old.version)
        # If the transaction changes entries for this write, the write must still need those changes. That is
        # checked even if the field is no longer unique.
        has_entries = bool(self._unique.by_object_type) or write.options.entries is not None
        if write.only_reads():
            return self._look(write, old, fence)
        if action == REMOVE_OBJECT:
            if has_entries:
                require_entries(write, self._entries_of(row), set())
            if row is not None:  # An expired row goes too.
                self._end_edits(write.id)
                self._store(write.id, None, fence)
            return Outcome(old is not None, 0, 0, fence.last_sequence)
        if old is None and action not in (ADD_OBJECT, PUT_OBJECT):
            if has_entries:
                require_entries(write, set(), set())
            return _unchanged(None, fence)
        if old is None or action in (PUT_OBJECT, REPLACE_OBJECT):
            self._check_size(len(data))
            if has_entries:
                self._require_entries_for_whole(write, row, old)
            self._end_edits(write.id)
            fields = data
        else:
            given = self._change_fields(write, old, unpack_fields(data), has_entries)
        new = self._new_row(write, old, fields, fence.last_sequence + 1)
        self._store(write.id, new, fence)
        outcome = Outcome(True, new.id, new.version, fence.last_sequence, old is None)
        if action == INCREMENT_OBJECT:
            outcome.data = pack_fields(given)
        return outcome

    def place(self, id_: int, new: ObjectRow | None, fence: SlotRow) -> int:
        """Stores the row that a transaction prepared, and returns the row's version.

        The row gets a new version here, because caches ignore a change whose version they have passed.
        """
        self._end_edits(id_)
        self._store(id_, new and replace(new, version=fence.last_sequence + 1), fence)
        return fence.last_sequence

    def _look(self, write: Operation, old: ObjectRow | None, fence: SlotRow) -> Outcome:
        outcome = _unchanged(old, fence)
        if write.action == OWNS_ENTRY:
            outcome.applied = write.data in [pack(each) for each in self._entries_of(old)]
        elif write.action == REINDEX:
            wanted = write.options.new_type
            require_entries(write, set(), {each for each in self._entries_of(old) if each[0] == wanted})
        return outcome

    def _entries_of(self, row: ObjectRow | None) -> set[EdgeKey]:
        if row is None or row.object_type not in self._unique.by_object_type:
            return set()
        return self._unique.entries_of(row.object_type, self._unpack(row).values)

    def _require_entries_for_whole(
        self, write: Operation, row: ObjectRow | None, old: ObjectRow | None
    ) -> None:
        object_type = (
            write.options.object_type if old is None or write.action == PUT_OBJECT else old.object_type
        )
        before, after = self._entries_of(row), set[EdgeKey]()
        if object_type is not None and object_type in self._unique.by_object_type:
            after = self._unique.entries_of(object_type, unpack_fields(write.data or _NO_FIELDS))
        # An expired object takes all of its entries again, because other objects may have taken them.
        require_entries(write, before - after, after if old is None else after - before)

    def _unpack(self, row: ObjectRow) -> _Unpacked:
        if (unpacked := self._unpacked.get(row.id)) is None:
            if row.fields is None:
                raise Overloaded("too many large objects are being changed at once")
            values = unpack_fields(row.fields)
            unpacked = self._unpacked[row.id] = _Unpacked(values, pairs_size(values))
        return unpacked

    def _change_fields(
        self, write: Operation, old: ObjectRow, given: dict[str, Scalar], has_entries: bool
    ) -> dict[str, Scalar]:
        """Returns the new values of the fields in `given`."""
        unpacked = self._unpack(old)
        values, removed = unpacked.values, write.options.remove_fields or []
        if write.action == INCREMENT_OBJECT:
            given = incremented(values, given)
        replaced = {name: values[name] for name in (*removed, *given) if name in values}
        size = unpacked.pairs_size - pairs_size(replaced) + pairs_size(given)
        self._check_size(header_size(len(values) - len(replaced) + len(given)) + size)
        if has_entries:
            before = self._unique.entries_of(old.object_type, replaced)
            after = self._unique.entries_of(old.object_type, given)
            require_entries(write, before - after, after - before)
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
        old = self._stored.objects[id_]
        self._stored.old_objects.setdefault(id_, old)
        self._stored.objects[id_] = new
        if self._stored.feed_spaces and (self._is_in_feed(old) or self._is_in_feed(new)):
            self._stored.journal.append((None, old, new))
            # Packing a large object after each edit would cost too much, so the feed may get only the
            # object's state after the batch's last edit.
            if new is not None and new.fields is None and self._unpacked[id_].pairs_size <= SMALL_FIELDS:
                new.fields = pack_fields(self._unpacked[id_].values)

    def _end_edits(self, id_: int) -> None:
        """Call this before a row is replaced or removed.

        Packs its edited fields if the feed may need them.
        """
        unpacked, row = self._unpacked.pop(id_, None), self._stored.objects[id_]
        if unpacked is not None and row is not None and row.fields is None and self._is_in_feed(row):
            row.fields = pack_fields(unpacked.values)

    def _is_in_feed(self, row: ObjectRow | None) -> bool:
        return row is not None and row.object_type + OBJECT_SPACES in self._stored.feed_spaces


def _unchanged(row: ObjectRow | None, fence: SlotRow) -> Outcome:
    if row is None:
        return Outcome(False, 0, 0, fence.last_sequence)
    return Outcome(False, row.id, row.version, fence.last_sequence)


def _check_conditions(write: Operation, version: int) -> None:
    if write.options.refusal is not None:
        raise Conflict(write.options.refusal)
    if not version and write.options.if_exists:
        raise Conflict(f"there is no object {write.id}")
    if write.action == ADD_OBJECT and version:
        raise Conflict(f"object {write.id} exists")
    wanted = write.options.if_version
    if wanted is not None and wanted != version:
        raise Conflict(f"object {write.id} is at version {version}, not {wanted}")
