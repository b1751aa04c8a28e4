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
    IN_TRANSACTION,
    MATCH,
    NOTE,
    POP,
    PUT,
    PUT_OBJECT,
    RECOUNT,
)
from tao.routing.operations import NO_OPTIONS, Operation
from tao.storage.rows.fences import FenceOwner
from tao.storage.rows.objects import ObjectRow
from tao.storage.writes.locked_rows import ClockReading
from tao.storage.writes.stored import ListRow, SlotRow, Stored

_UNKNOWN = -1
_MAX_FIELDS = 1024  # In bytes. A guessed object's old fields are sent to the database to be compared.
_MAX_DATA = 256 * KIB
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
        self._new_in_a_row = self._taken_as_new = 0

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
            if not _only_adds(each) or each.flags & IN_TRANSACTION or each.slot not in stored.fences:
                continue
            if each.space == OBJECTS:
                was_there = stored.old_objects.get(each.id, True) is not None
            else:
                rows = stored.lists[each.key()]
                was_there = rows.old_edges.get(each.to_id, True) is not None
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
        stored, size = Stored(int((now + self._offset_s) * 1000), False), 0
        self._taken_as_new = 0
        for each in operations:
            size += 0 if each.data is None else len(each.data)
            if size > _MAX_DATA or not self._guess_rows(each, stored, owners, inverses):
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
        if write.action in (RECOUNT, CHANGE_TYPE, POP) or write.action >= NOTE or write.only_reads():
            return False
        if write.found and write.action != MATCH:
            return False
        if write.options is not NO_OPTIONS and write.options.kept_ms:
            return False
        if write.space == OBJECTS:
            return self._guess_object(write, stored)
        may_be_new = _only_adds(write)
        if not self._guess_edge(
            stored, write.key(), write.slot, write.space, write.id, write.to_id, may_be_new
        ):
            return False
        if write.partner_slot not in owners:
            return True
        space = write.inverse_type(inverses)
        key, is_new = list_key(space, write.to_id), may_be_new and write.action != MATCH
        return self._guess_edge(stored, key, write.partner_slot, space, write.to_id, write.id, is_new)

    def _guess_edge(
        self, stored: Stored, key: bytes, slot: int, space: int, id_: int, to_id: int, may_be_new: bool
    ) -> bool:
        entry = self._entry
        is_cached = self._cache.open_trusted(entry, space, id_, 0, False)
        rows = stored.lists.get(key)
        if rows is None:
            # A list that is neither read nor cached is announced without its count, so nodes must drop their
            # entries for it. That costs nothing unless a node has the list, which this cache can tell,
            # because all fills pass through it.
            if not is_cached and self._cache.concerns(key):
                return False
            count, version = entry.count if is_cached else 0, entry.version if is_cached else 0
            rows = stored.lists[key] = ListRow(slot, space, id_, count, version)
            rows.is_known = is_cached
        if to_id in rows.edges:
            return True
        rows.edges[to_id] = row = entry.known_row(to_id) if is_cached else None
        if row is not None:
            return row.data is not None
        if not (is_cached and entry.is_complete()):
            self._taken_as_new += 1
        return may_be_new

    def _guess_object(self, write: Operation, stored: Stored) -> bool:
        entry = self._entry
        if write.id in stored.objects:
            return True
        stored.objects[write.id] = None
        if not self._cache.open_trusted(entry, OBJECTS, write.id, 0, False):
            self._taken_as_new += 1
            return _only_adds(write)
        if entry.has_object and (entry.object_expires or entry.fields_size > _MAX_FIELDS):
            return False
        known = entry.stored_object()
        if known is not None:
            stored.objects[write.id] = ObjectRow(
                write.id, known.object_type, known.created_at, entry.version, None, known.fields
            )
        return True

    def _is_cached(self, write: Operation) -> bool:
        if not self._cache.open_trusted(self._entry, write.space, write.id, 0, False):
            return False
        return self._entry.has_object or self._entry.known_row(write.to_id) is not None


def is_all_checked(stored: Stored) -> bool:
    """Whether every guessed row is also written, since the SQL checks only the rows that it writes."""
    for fence in stored.fences.values():
        if fence.last_sequence == fence.old_sequence:
            return False
    for rows in stored.lists.values():
        for to_id, row in rows.edges.items():
            if to_id not in rows.old_edges or (row is None and rows.old_edges[to_id] is None):
                return False
    for id_, found in stored.objects.items():
        if id_ not in stored.old_objects or (found is None and stored.old_objects[id_] is None):
            return False
    return True


def _only_adds(write: Operation) -> bool:
    """Whether the write is of a kind that creates its row if there is none."""
    if write.action == MATCH:
        return write.found.primary is not None
    return write.action in (PUT, ADD_OBJECT, PUT_OBJECT) and not write.options.if_version
