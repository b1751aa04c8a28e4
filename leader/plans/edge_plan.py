"""What edge writes do to their lists: a pure function of the rows that they concern."""

from msgspec.structs import replace

from tao.messages.public import ErrorCode
from tao.model.packed import Row
from tao.model.slots import SLOT_COUNT
from tao.model.types.unique import unpack_owner
from tao.routing.actions import (
    CHANGE_TYPE,
    CHECK,
    CHECK_LIST,
    FREE_ENTRY,
    HIDE,
    PUT,
    RECOUNT,
    REMOVE,
    RESTORE,
    SET_DATA,
    SET_RANK,
    TAKE_ENTRY,
    TAKEN,
    TELLS_TIME,
    TOUCH,
)
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, undecided
from tao.storage.writes.stored import ListRow, SlotRow, Stored

_CONFLICT = int(ErrorCode.CONFLICT)


class EdgePlan:
    """Applies writes, in order, to the stored rows, drawing versions and ids from the fences."""

    def __init__(self, stored: Stored, removal_ttl_s: float) -> None:
        self._stored = stored
        self._removal_ttl_s = removal_ttl_s

    def apply(self, write: Operation, fence: SlotRow) -> Outcome:
        rows = self._stored.lists[write.key()]
        if write.action == RECOUNT:
            rows.count += write.found or 0  # `found` is how far the stored count was off.
            rows.is_recounted = True
            self._advance(rows, fence)
            return outcome_of(True, None, fence)
        if write.action == CHECK_LIST:
            return _check_list(write, rows, fence)
        if write.action in (TAKE_ENTRY, FREE_ENTRY):
            return self._apply_to_entry(write, rows, rows.edges[write.to_id], fence)
        outcome = self._apply_to_edge(write, rows, rows.edges[write.to_id], fence)
        if write.flags & TELLS_TIME:
            outcome.time = max(rows.last_time, self._stored.now_ms)
        return outcome

    def store(self, rows: ListRow, to_id: int, new: Row | None, fence: SlotRow) -> Outcome:
        old = rows.edges[to_id]
        rows.edges[to_id] = new
        rows.old_edges.setdefault(to_id, old)
        if self._stored.feed_spaces and rows.assoc_type in self._stored.feed_spaces:
            self._stored.journal.append((rows, old, new))
        rows.count += _counts(new) - _counts(old)
        self._advance(rows, fence)
        return outcome_of(True, new, fence)

    def _apply_to_edge(self, write: Operation, rows: ListRow, old: Row | None, fence: SlotRow) -> Outcome:
        action, given = write.action, write.options
        if given.if_version is not None and given.if_version != (0 if old is None else old.version):
            outcome = outcome_of(False, old, fence)
            return _in_conflict(outcome, f"the edge is at version {outcome.version}, not {given.if_version}")
        if old is None and given.if_exists:
            return _in_conflict(outcome_of(False, None, fence), "there is no such edge")
        if given.keep_newer and self._is_outdated(write, old, fence):
            return outcome_of(False, old, fence)
        if action == PUT:
            return self._put(write, rows, old, fence)
        if old is None or action == CHECK:
            return outcome_of(False, old, fence)
        if action == REMOVE:
            return self.store(rows, write.to_id, None, fence)
        if action == CHANGE_TYPE:
            return self._change_type(write, rows, old, fence)
        if old.hidden != (action == RESTORE):
            return outcome_of(False, old, fence)
        version = fence.last_sequence + 1
        if action == TOUCH:
            new = replace(old, time=self._time(write, rows), seq=version, version=version)
        elif action == SET_RANK:
            new = replace(old, rank=given.rank, version=version)
        elif action == SET_DATA:
            new = replace(old, data=write.data, version=version)
        else:
            new = replace(old, hidden=action == HIDE, version=version)
        return self.store(rows, write.to_id, new, fence)

    def _is_outdated(self, write: Operation, old: Row | None, fence: SlotRow) -> bool:
        """Whether a later removal forbids this PUT, or a later edge forbids this REMOVE.

        For a REMOVE, the removal's time is also recorded.
        """
        stored, time = self._stored, write.options.time or 0
        removed_at = stored.removals.get(write.edge()) if stored.removals else None
        if write.action == PUT:
            return removed_at is not None and time <= removed_at
        if removed_at is None or time >= removed_at:
            stored.removals[write.edge()] = time
            stored.new_removals[write.edge()] = stored.now_ms + int(1000 * self._removal_ttl_s)
            fence.last_sequence += 1  # A move finds changed rows by their sequence.
        return old is not None and old.time > time

    def _apply_to_entry(self, write: Operation, rows: ListRow, old: Row | None, fence: SlotRow) -> Outcome:
        """An entry that another object owns is taken or freed only if `if_version` is the entry's version."""
        is_others = old is not None and old.data != write.data and old.version != write.options.if_version
        if write.action == FREE_ENTRY:
            is_kept = old is None or is_others
            return outcome_of(False, old, fence) if is_kept else self.store(rows, write.to_id, None, fence)
        if old is not None and is_others:
            return Outcome(False, unpack_owner(old.data), old.version, NO_SEQUENCE, code=TAKEN)
        return self._put(write, rows, old, fence)

    def _put(self, write: Operation, rows: ListRow, old: Row | None, fence: SlotRow) -> Outcome:
        version, given, to_id = fence.last_sequence + 1, write.options, write.to_id
        if old is None:
            id_, time = self._new_id(fence), self._time(write, rows)
            new = Row(to_id, time, version, id_, version, given.rank or 0, given.hidden, write.data or b"")
            outcome = self.store(rows, to_id, new, fence)
            outcome.created = True
            return outcome
        rank = old.rank if given.rank is None else given.rank
        data = old.data if write.data is None else write.data
        if given.keep_newer and given.time is not None and given.time <= old.time:
            if given.time < old.time or (rank, given.hidden, data) == (old.rank, old.hidden, old.data):
                return outcome_of(False, old, fence)
            new = Row(to_id, old.time, old.seq, old.id, version, rank, given.hidden, data)
        else:
            new = Row(to_id, self._time(write, rows), version, old.id, version, rank, given.hidden, data)
        return self.store(rows, to_id, new, fence)

    def _change_type(self, write: Operation, rows: ListRow, old: Row, fence: SlotRow) -> Outcome:
        if old.data is None:
            return undecided(
                int(ErrorCode.OVERLOADED), "too many edges with large data are changing type at once"
            )
        self.store(rows, write.to_id, None, fence)
        moved = replace(old, version=fence.last_sequence + 1)
        return self.store(self._stored.lists[write.second_key() or b""], write.to_id, moved, fence)

    def _new_id(self, fence: SlotRow) -> int:
        fence.last_edge_number += 1
        return fence.last_edge_number * SLOT_COUNT + fence.slot

    def _time(self, write: Operation, rows: ListRow) -> int:
        given = write.options
        if given.time is not None:
            return given.time
        now_ms = self._stored.now_ms if given.now_ms is None else given.now_ms
        rows.last_time = max(rows.last_time, now_ms)
        return rows.last_time

    def _advance(self, rows: ListRow, fence: SlotRow) -> None:
        fence.last_sequence += 1
        rows.version, rows.is_changed = fence.last_sequence, True


def _check_list(write: Operation, rows: ListRow, fence: SlotRow) -> Outcome:
    outcome, wanted = Outcome(False, 0, rows.version, fence.last_sequence), write.options.if_version
    if wanted is None or wanted == rows.version:
        return outcome
    return _in_conflict(outcome, f"the list is at version {rows.version}, not {wanted}")


def _in_conflict(outcome: Outcome, message: str) -> Outcome:
    outcome.code, outcome.message = _CONFLICT, message
    return outcome


def _counts(row: Row | None) -> int:
    return 0 if row is None or row.hidden else 1


def outcome_of(applied: bool, row: Row | None, fence: SlotRow) -> Outcome:
    if row is None:
        return Outcome(applied, 0, 0, fence.last_sequence)
    return Outcome(applied, row.id, row.version, fence.last_sequence)
