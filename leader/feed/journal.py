"""Makes feed entries of what a transaction's writes did to their rows."""

from typing import Any

from msgspec.structs import replace
from sqlalchemy import Dialect

from tao.messages.peer import FeedEntry
from tao.model.feed.entries import CREATED, REMOVED, UPDATED, EdgeChange, ObjectChange, pack_changes
from tao.model.feed.kept_types import OBJECT_SPACES
from tao.model.keys import list_key, split_list_key
from tao.model.limits import KIB
from tao.model.packed import Row
from tao.storage.rows import edges, objects
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements.steps import LONG_WORK, Steps
from tao.storage.writes.stored import Journal, Stored

# An entry ends once it is this large, so that a page of the feed is bounded.
_ENTRY_BYTES = 64 * KIB
_CHANGE_BYTES = 64

LargeData = dict[tuple[int, int, int], bytes | None]  # By type, from_id and to_id.


def load_large_rows(dialect: Dialect, stored: Stored, budget: int) -> Steps[LargeData | None]:
    """Reads the large data that the feed needs and the writes did not load.

    Returns None if that is over `budget` bytes. The data that prepared transactions will need counts too,
    because they cannot be refused later, once they have committed.
    """
    rows, removed = _unloaded(stored, stored.journal)
    later_rows, later_removed = _unloaded(stored, stored.prepared_journal)
    if not (rows or removed or later_rows or later_removed):
        return {}
    yield LONG_WORK
    sizes = yield from edges.read_large_sizes(dialect, rows + later_rows)
    size = sum(sizes[key, row.to_id] for key, row in rows + later_rows)
    if size + sum(row.stored_size for row in removed + later_removed) > budget:
        return None
    yield from objects.load_large_fields(dialect, removed, budget)
    loaded = yield from edges.load_large_data(dialect, rows, budget)
    return {(*split_list_key(key), row.to_id): row.data for (key, _), row in zip(rows, loaded, strict=True)}


def _unloaded(stored: Stored, journal: Journal) -> tuple[list[tuple[bytes, Row]], list[ObjectRow]]:
    rows, removed = [], []
    for of_list, old, new in journal:
        if of_list is not None:
            for row in (old, new) if _keeps_version(old, new) else (new or old,):
                if row is not None and row.data is None:
                    rows.append((list_key(of_list.assoc_type, of_list.from_id), row))
        elif old is not None and old.fields is None and _leaves(stored, old, new):
            removed.append(old)
    return rows, removed


def make_entries(stored: Stored, large: LargeData) -> list[FeedEntry]:
    """Returns the entries in the order in which they are to be numbered."""
    entries = _Entries()
    for of_list, old, new in stored.journal:
        if of_list is None:
            _add_object(entries, stored, old, new)
        elif (row := new or old) is not None:
            space, from_id = of_list.assoc_type, of_list.from_id
            data = large[space, from_id, row.to_id] if row.data is None else row.data
            assert data is not None
            if _keeps_version(old, new):
                old_data = large[space, from_id, row.to_id] if old.data is None else old.data
                if replace(old, seq=row.seq, data=old_data) == replace(row, data=data):
                    continue
            kind = REMOVED if new is None else CREATED if old is None else UPDATED
            change = kind, from_id, row.to_id, row.id, row.time, row.rank, row.version, bool(row.hidden), data
            entries.add(space, change, len(data))
    return [FeedEntry(0, space, len(changes), pack_changes(changes)) for space, changes in entries.in_order]


class _Entries:
    def __init__(self) -> None:
        self.in_order: list[tuple[int, list[Any]]] = []
        self._open: dict[int, list[Any]] = {}
        self._sizes: dict[int, int] = {}
        self._object_spaces: dict[int, int] = {}

    def add(self, space: int, change: EdgeChange | ObjectChange, size: int) -> None:
        if space not in self._open or self._sizes[space] >= _ENTRY_BYTES:
            self._open[space], self._sizes[space] = [], 0
            self.in_order.append((space, self._open[space]))
        self._open[space].append(change)
        self._sizes[space] += _CHANGE_BYTES + size

    def add_object(self, kind: int, row: ObjectRow) -> None:
        assert row.fields is not None
        space = row.object_type + OBJECT_SPACES
        if self._object_spaces.get(row.id, space) != space:
            # The object has changed type. The open entry may come before the entry with the object's previous
            # change, so a new entry is begun.
            self._open.pop(space, None)
        self._object_spaces[row.id] = space
        self.add(
            space, (kind, row.id, row.created_at, row.version, row.expires_at, row.fields), len(row.fields)
        )


def _add_object(entries: _Entries, stored: Stored, old: ObjectRow | None, new: ObjectRow | None) -> None:
    if old is not None and _leaves(stored, old, new):
        entries.add_object(REMOVED, old)
    if new is not None and new.fields is not None and new.object_type + OBJECT_SPACES in stored.feed_spaces:
        entries.add_object(UPDATED if _goes_on(stored, old, new) else CREATED, new)


def _goes_on(stored: Stored, old: ObjectRow | None, new: ObjectRow | None) -> bool:
    """Whether `new` updates `old`. An object that has expired, or changes type, is removed and recreated."""
    if old is None or new is None:
        return False
    return old.object_type == new.object_type and old.is_alive(stored.now_ms)


def _leaves(stored: Stored, old: ObjectRow, new: ObjectRow | None) -> bool:
    return old.object_type + OBJECT_SPACES in stored.feed_spaces and not _goes_on(stored, old, new)


def _keeps_version(old: Row | None, new: Row | None) -> bool:
    """Whether an edge kept its version, as an inverse edge does when it is only rewritten or reordered."""
    return old is not None and new is not None and old.version == new.version
