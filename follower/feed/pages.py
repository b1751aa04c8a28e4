"""Makes a reader's page of changes from the log's entries. No I/O."""

from collections import deque
from typing import Any

from follower.feed.cursors import Place, change_end
from tao.messages.peer import FeedEntry, StoredObject
from tao.messages.public import ChangeKind, Edge, FeedChange
from tao.model.feed.entries import CREATED, REMOVED, unpack_edge_changes, unpack_object_changes
from tao.model.feed.kept_types import is_of_objects, type_of_space
from tao.model.feed.slot_sets import to_flags
from tao.model.keys import slot_of_id
from tao.model.limits import KIB, MIB
from tao.storage.reads.conversions import to_graph_object
from tao.wire.codec.records import SharedRecord

_KINDS = {kind: ChangeKind.REMOVE if kind == REMOVED else ChangeKind.PUT for kind in range(3)}
# The most that a change and a field take on the wire, beside their stored data.
_CHANGE_BYTES = 128
_FIELD_BYTES = 16
_UNPACKED_BYTES = MIB // 2  # As they are stored.
_MAX_SHARED_BYTES = 4 * KIB  # A larger change is encoded for each reader, where that can be done in steps.


class WireChange:
    def __init__(self, slot: int, size: int, change: FeedChange) -> None:
        self.slot = slot
        self.size = size
        self.change: Any = change  # A SharedRecord may take its place.


def unpack_entry(entry: FeedEntry) -> list[WireChange]:
    number, of_type, changes = entry.number, type_of_space(entry.space), []
    # After its last change, the entry has been passed as a whole.
    places = [*[(number - 1, done) for done in range(1, entry.count)], (number, 0)]
    if is_of_objects(entry.space):
        for place, (kind, id_, created_at, version, expires_at, fields) in zip(
            places, unpack_object_changes(entry.data), strict=True
        ):
            slot = slot_of_id(id_)
            found = to_graph_object(id_, version, StoredObject(of_type, created_at, fields, expires_at))
            change = FeedChange(_KINDS[kind], kind == CREATED, change_end(slot, *place), None, found)
            changes.append(
                WireChange(slot, _CHANGE_BYTES + len(fields) + _FIELD_BYTES * len(found.fields), change)
            )
        return changes
    for place, row in zip(places, unpack_edge_changes(entry.data), strict=True):
        slot, edge = slot_of_id(row[1]), Edge(of_type, *row[1:])
        change = FeedChange(_KINDS[row[0]], row[0] == CREATED, change_end(slot, *place), edge)
        changes.append(WireChange(slot, _CHANGE_BYTES + len(edge.data), change))
    return changes


class UnpackedEntries:
    """The entries that were unpacked last, since the readers that are caught up all want the same few.

    It is consulted for each entry and each reader, and cachetools takes several Python calls for a lookup.
    """

    def __init__(self) -> None:
        self._changes: dict[tuple[int, int], list[WireChange]] = {}
        self._sizes: deque[tuple[tuple[int, int], int]] = deque()
        self._bytes = 0

    def get(self, stream: int, entry: FeedEntry) -> list[WireChange]:
        key = stream, entry.number
        changes = self._changes.get(key)
        if changes is None:
            changes = self._changes[key] = unpack_entry(entry)
            for each in changes:
                if each.size <= _MAX_SHARED_BYTES:
                    each.change = SharedRecord(each.change)
            self._sizes.append((key, len(entry.data)))
            self._bytes += len(entry.data)
            while self._bytes > _UNPACKED_BYTES:
                oldest, size = self._sizes.popleft()
                del self._changes[oldest]
                self._bytes -= size
        return changes


class PageOfChanges:
    def __init__(self, limit: int, max_bytes: int) -> None:
        self.changes: list[Any] = []
        self.room = limit  # How many more changes fit.
        self._bytes_left = max_bytes

    def take(
        self, place: Place, entries: list[FeedEntry], shared: UnpackedEntries | None
    ) -> tuple[int, int, bool]:
        """Adds the place's changes. Returns its new `number` and `done`, and whether all have fitted."""
        is_wanted, number, done = to_flags(place.slots), place.number, place.done
        for entry in entries:
            number, done = entry.number - 1, done if entry.number == number + 1 else 0
            unpacked = unpack_entry(entry) if shared is None else shared.get(place.stream, entry)
            for each in unpacked[done:]:
                if is_wanted[each.slot]:
                    if not self.room or (each.size > self._bytes_left and self.changes):
                        self.room = 0
                        return number, done, False
                    self.changes.append(each.change)
                    self.room -= 1
                    self._bytes_left -= each.size
                done += 1
            number, done = entry.number, 0
        return number, done, True
