"""Guessing the rows of a batch, so that its transaction need not read them.

A leader is its slots' only writer, so its cache and its last commits often tell it the rows. And while the
edges and objects that callers add keep proving to be new, the leader assumes that the next ones are new too.
A wrong guess is safe: the transaction commits only if every row was as guessed. A hidden edge, an edit by
hand or another leader makes the transaction fail, and the batch is then run again with a read.
"""

from collections.abc import Iterable, Sequence
from time import monotonic

from tao.cache.format.entry import Entry
from tao.cache.store import Cache
from tao.model.keys import OBJECTS, list_key
from tao.model.limits import KIB
from tao.model.slots import SLOT_COUNT
from tao.model.types.inverses import Inverses
from tao.routing.actions import (
    ADD_OBJECT,
    CHANGE_TYPE,
    CHECK_LIST,
    COMMIT,
    DECIDE,
    FINISH,
    FIRST_STEP,
    FORGET,
    IN_TRANSACTION,
    MATCH,
    MIRROR,
    MIRRORS_PUT,
    NOTE,
    POP,
    PREPARE,
    PUT,
    PUT_OBJECT,
    RECOUNT,
    REMOVE,
    RESTORE,
)
from tao.routing.operations import NO_OPTIONS, Operation
from tao.routing.transactions.records import Intent
from tao.storage.rows.fences import FenceOwner
from tao.storage.rows.objects import ObjectRow
from tao.storage.writes.locked_rows import ClockReading
from tao.storage.writes.stored import ListRow, SlotRow, Stored

_UNKNOWN = -1
_MAX_FIELDS = 1024  # In bytes. A guessed object's old fields are sent to the database to be compared.
_MAX_DATA = 256 * KIB
_ROW_BYTES = 100  # About what a row of an intent takes in SQL, beside its data.
_CLOCK_LASTS_S = 5.0
_PAUSE_AFTER_LOCK_S = 5.0
# One row that is not new costs its whole batch a second transaction. So a batch's rows are assumed to be new
# only after a run of additions that were all new: _MIN_RUN, plus _RUN_PER_ROW for each assumed row.
_MIN_RUN = 16
_RUN_PER_ROW = 4


class Guesser:
    def __init__(self, cache: Cache) -> None:
        self.earliest_offset_s = 0.0  # The database's clock is at least this far ahead of time.monotonic().
        self._cache = cache
        self._entry = Entry()
        self._sequences = [_UNKNOWN] * SLOT_COUNT
        self._edge_numbers = [0] * SLOT_COUNT
        # The best estimate of how far the database's clock is ahead, when a statement arrives.
        self._offset_s = 0.0
        self._clock_until = self._paused_until = 0.0
        self._new_in_a_row = self._taken_as_new = self._data_bytes = 0

    def note_raised(self, counters: Iterable[Sequence[int]]) -> None:
        """Takes the counters that `read_counters` gives, unless a later commit has given newer ones."""
        for slot, sequence, edge_number in counters:
            if sequence > self._sequences[slot]:
                self._sequences[slot], self._edge_numbers[slot] = sequence, edge_number

    def note_commit(self, stored: Stored, operations: list[Operation]) -> None:
        """Call this before the commit's changes reach the cache, since it looks at what was cached before."""
        for fence in stored.fences.values():
            self._sequences[fence.slot] = _UNKNOWN if fence.state else fence.last_sequence
            self._edge_numbers[fence.slot] = fence.last_edge_number
        for each in operations:
            if not _only_adds(each) or each.slot not in stored.fences:
                continue
            if each.space == OBJECTS:
                was_there = stored.old_objects.get(each.id, stored.objects[each.id]) is not None
            else:
                rows = stored.lists[each.key()]
                was_there = rows.old_edges.get(each.to_id, rows.edges[each.to_id]) is not None
            if not was_there:
                self._new_in_a_row += 1
            elif stored.is_read and not self._is_cached(each):
                self._new_in_a_row = 0

    def note_clock(self, reading: ClockReading) -> None:
        """The estimate comes from the quickest round trip."""
        least, most = reading.now_s - reading.answered_at, reading.now_s - reading.asked_at
        if not least <= self._offset_s <= most:
            self._offset_s = most
        self.earliest_offset_s, self._clock_until = least, reading.asked_at + _CLOCK_LASTS_S

    def note_lock(self) -> None:
        """Stops guessing for a while, because only a transaction's read can refuse to wait for a lock."""
        self._paused_until = monotonic() + _PAUSE_AFTER_LOCK_S

    def forget(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._sequences[slot] = _UNKNOWN

    def guess(
        self, operations: list[Operation], owners: dict[int, FenceOwner], inverses: Inverses
    ) -> Stored | None:
        now = monotonic()
        if not self._paused_until <= now < self._clock_until:
            return None
        stored = Stored(int((now + self._offset_s) * 1000), False)
        self._taken_as_new = self._data_bytes = 0
        for each in operations:
            self._data_bytes += 0 if each.data is None else len(each.data)
            if not self._guess_rows(each, stored, owners, inverses) or self._data_bytes > _MAX_DATA:
                return None
        if self._taken_as_new and self._new_in_a_row < _MIN_RUN + _RUN_PER_ROW * self._taken_as_new:
            return None
        for slot, owner in owners.items():
            if self._sequences[slot] == _UNKNOWN:
                return None
            stored.fences[slot] = SlotRow(
                slot, owner[0], owner[1], 0, self._sequences[slot], self._edge_numbers[slot]
            )
        return stored

    def _guess_rows(
        self, write: Operation, stored: Stored, owners: dict[int, FenceOwner], inverses: Inverses
    ) -> bool:
        if write.action == FINISH:
            return not isinstance(write.found, Intent) or self._guess_intent(write.found, write.slot, stored)
        if write.action >= FIRST_STEP:
            return write.action in (COMMIT, PREPARE, DECIDE, FORGET)
        if not _can_be_guessed(write):
            return False
        may_be_new = _only_adds(write)
        if write.space == OBJECTS:
            return self._guess_object(stored, write.id, may_be_new)
        if write.action == CHECK_LIST:
            rows = self._guess_list(stored, write.key(), write.slot, write.space, write.id)
            return rows is not None and rows.is_known
        # A complete entry does not show hidden edges, which are what these writes often concern.
        may_be_absent = may_be_new or write.action not in (REMOVE, RESTORE, MIRROR)
        rows = self._guess_list(stored, write.key(), write.slot, write.space, write.id)
        if rows is None or not self._guess_edge(rows, write.to_id, may_be_new, may_be_absent):
            return False
        if write.partner_slot not in owners:
            return True
        space = write.inverse_type(inverses)
        rows = self._guess_list(stored, list_key(space, write.to_id), write.partner_slot, space, write.to_id)
        may_be_new = may_be_new and write.action != MATCH
        return rows is not None and self._guess_edge(rows, write.id, may_be_new, may_be_absent)

    def _guess_intent(self, intent: Intent, slot: int, stored: Stored) -> bool:
        """The rows that the intent creates were absent when it was prepared, and have been locked since."""
        created = set()
        for saved in intent.operations:
            self._data_bytes += _ROW_BYTES
            if saved.action == MIRROR:
                may_be_new = saved.flags & MIRRORS_PUT != 0
                rows = self._guess_list(stored, list_key(saved.space, saved.id), slot, saved.space, saved.id)
                if rows is None or not self._guess_edge(rows, saved.to_id, may_be_new, may_be_new):
                    return False
            elif saved.outcome is not None and saved.outcome.created:
                created.add((saved.space, saved.id, saved.to_id))
        taken_as_new = self._taken_as_new
        for id_, found in intent.objects:
            if not self._guess_object(stored, id_, (OBJECTS, id_, 0) in created):
                return False
            self._data_bytes += 0 if found is None else len(found.fields or b"")
        for edge, row, last_time in intent.edges:
            rows = self._guess_list(stored, list_key(edge[0], edge[1]), slot, edge[0], edge[1])
            if rows is None or (row is not None and row.data is None):
                return False
            if not self._guess_edge(rows, edge[2], edge in created, edge in created):
                return False
            self._data_bytes += 0 if row is None else len(row.data or b"")
            # Other edges may have been given later times since, and the list's time must not go back.
            if last_time:
                rows.last_time = stored.now_ms
        self._taken_as_new = taken_as_new
        return True

    def _guess_list(self, stored: Stored, key: bytes, slot: int, space: int, id_: int) -> ListRow | None:
        """If the list that it returns `is_known`, the list's cache entry is left open in `_entry`."""
        entry = self._entry
        is_cached = self._cache.open_trusted(entry, space, id_, 0, False)
        rows = stored.lists.get(key)
        if rows is not None:
            return rows if rows.is_known == is_cached else None
        # A list that is neither read nor cached is announced without its count, so nodes must drop their
        # entries for it. That costs nothing unless a node has the list, which this cache can tell, because
        # all fills pass through it.
        if not is_cached and self._cache.concerns(key):
            return None
        count, version = entry.count if is_cached else 0, entry.version if is_cached else 0
        rows = stored.lists[key] = ListRow(slot, space, id_, count, version)
        rows.is_known = is_cached
        return rows

    def _guess_edge(self, rows: ListRow, to_id: int, may_be_new: bool, may_be_absent: bool) -> bool:
        """Call it straight after `_guess_list`.

        With `may_be_new`, any edge that is not cached is taken to be absent. With `may_be_absent`, it is
        taken so if its list is cached whole.
        """
        if to_id in rows.edges:
            return True
        rows.edges[to_id] = row = self._entry.known_row(to_id) if rows.is_known else None
        if row is not None:
            return row.data is not None
        if rows.is_known and self._entry.is_complete():
            return may_be_absent
        self._taken_as_new += 1
        return may_be_new

    def _guess_object(self, stored: Stored, id_: int, may_be_new: bool) -> bool:
        entry = self._entry
        if id_ in stored.objects:
            return True
        stored.objects[id_] = None
        if not self._cache.open_trusted(entry, OBJECTS, id_, 0, False):
            self._taken_as_new += 1
            return may_be_new
        if entry.has_object and (entry.object_expires or entry.fields_size > _MAX_FIELDS):
            return False
        known = entry.stored_object()
        if known is not None:
            stored.objects[id_] = ObjectRow(
                id_, known.object_type, known.created_at, entry.version, None, known.fields
            )
        return True

    def _is_cached(self, write: Operation) -> bool:
        if not self._cache.open_trusted(self._entry, write.space, write.id, 0, False):
            return False
        return self._entry.has_object or self._entry.known_row(write.to_id) is not None


def _can_be_guessed(write: Operation) -> bool:
    """Whether the write needs no rows but its own, and its list's."""
    if write.action in (RECOUNT, CHANGE_TYPE, POP) or (write.action >= NOTE and write.action != MIRROR):
        return False
    if write.logged is not None or (write.found and write.action != MATCH):
        return False
    if write.options is NO_OPTIONS:
        return True
    # The commit compares a prepared edge's list with the database's clock, and not with a stand-in for it.
    return not write.options.kept_ms and not (write.flags & IN_TRANSACTION and write.options.now_ms)


def _only_adds(write: Operation) -> bool:
    """Whether the write is of a kind that creates its row if there is none."""
    if write.action == MATCH:
        return write.found.primary is not None
    if write.action == MIRROR:
        return write.flags & MIRRORS_PUT != 0
    return write.action in (PUT, ADD_OBJECT, PUT_OBJECT) and not write.options.if_version
