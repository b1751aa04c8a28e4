"""Guessing the rows of a batch, so that its transaction need not read them.

A leader is its slots' only writer, so its cache and its last commits usually tell it the rows. Nothing rests
on that: the transaction commits only if every row was as guessed, and so does just what a read would have led
to. A hidden edge, an edit by hand or another leader makes it fail, and the batch is then read and written.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from time import monotonic

from msgspec.structs import astuple
from sqlalchemy import Dialect

from leader.writes.pair_plan import Joining
from leader.writes.transaction import Batch, BatchPlan, Outcome
from tao.cache.store import Cache
from tao.messages.public import EdgeAction, EdgeWrite, ObjectWrite
from tao.model.inverses import EdgeKey
from tao.model.keys import list_key, object_key
from tao.model.packed import Row
from tao.model.slots import SLOT_COUNT, slot_of
from tao.model.writes import Write
from tao.storage.rows import objects, outbox
from tao.storage.rows.edges import Head, columns_of, primary_key
from tao.storage.rows.fences import Fence, FenceState
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import tables
from tao.storage.statements.steps import Last, Steps
from tao.storage.writes.checked_writes import CheckedWrites, Values
from tao.storage.writes.locked_rows import ClockReading, Stored

_UNKNOWN = -1
_MAX_FIELDS = 1024  # The old ones are sent to be compared.
_CLOCK_LASTS_S = 5.0
_MAX_SKIPS = 256
_MIN_NEW_EDGES = 64
_PAUSE_AFTER_LOCK_S = 5.0
_NEED_A_READ = (EdgeAction.RECOUNT, EdgeAction.CHANGE_TYPE)


@dataclass(slots=True)
class Guess:
    """A batch, planned on rows that are expected. None: there is no such row."""

    now_ms: int
    fences: dict[int, Values]
    lists: dict[bytes, Values | None]
    edges: dict[tuple[bytes, int], Row | None]
    objects: dict[int, Values | None]
    plan: BatchPlan

    def write(self, dialect: Dialect) -> Steps[Outcome]:
        plan, checked = self.plan, CheckedWrites(dialect, self.now_ms)
        # In slot order, as everyone takes these locks.
        checked.change(
            tables.fence, sorted([(self.fences[each.slot], astuple(each)) for each in plan.changed_fences])
        )
        if self.objects:
            changed = plan.objects.changed_rows.items()
            stored = [(self.objects[id_], objects.columns_of(new) if new else None) for id_, new in changed]
            checked.change(tables.graph_object, stored)
        if self.edges:
            heads, edges = plan.edges.changed_heads.items(), []
            checked.change(
                tables.edge_list, [(self.lists[key], primary_key(key) + astuple(new)) for key, new in heads]
            )
            for (key, to_id), old in self.edges.items():
                of_list, row = primary_key(key), plan.edges.changed_rows[key][to_id]
                edges.append((_edge_columns(of_list, old), _edge_columns(of_list, row)))
            checked.change(tables.edge, edges)
        yield Last(checked.statements() + outbox.write_versions(dialect, plan.edges.outbox))
        return plan.outcome

    def is_all_checked(self) -> bool:
        """Whether every guessed row is also written, since the SQL checks only those."""
        rows, stored = self.plan.edges.changed_rows, self.plan.objects.changed_rows
        for (key, to_id), old in self.edges.items():
            if key not in rows or to_id not in rows[key] or (old or rows[key][to_id]) is None:
                return False
        for id_, expected in self.objects.items():
            if id_ not in stored or (expected or stored[id_]) is None:
                return False
        return len(self.plan.changed_fences) == len(self.fences)


def _edge_columns(of_list: tuple[int, int, int], row: Row | None) -> Values | None:
    return None if row is None else columns_of(of_list, row)


class Backoff:
    """A wrong guess costs a transaction, so after several it lets more and more batches pass."""

    def __init__(self) -> None:
        self._skips = self._skips_left = 0

    def allows(self) -> bool:
        allowed, self._skips_left = not self._skips_left, max(0, self._skips_left - 1)
        return allowed

    def note(self, *, was_right: bool) -> None:
        self._skips_left = 0 if was_right else self._skips
        self._skips = self._skips // 2 if was_right else min(2 * self._skips + 1, _MAX_SKIPS)


def _only_adds(write: Write) -> bool:
    """Whether it is a client's PUT that, if its edge is absent, writes a row."""
    return type(write) is EdgeWrite and write.action == EdgeAction.PUT and not write.if_version


class Guesser:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._sequences = array("q", [_UNKNOWN]) * SLOT_COUNT
        self._edge_numbers = array("q", [0]) * SLOT_COUNT
        self._clock_offset_s = 0.0  # The database's clock, less time.monotonic().
        self._clock_until = 0.0
        self.of_rows, self.of_new_edges = Backoff(), Backoff()
        self._paused_until = 0.0

    def note_raised(self, counters: Iterable[Sequence[int]]) -> None:
        """Takes the counters that `read_counters` gives, unless a later commit has given newer ones."""
        for slot, sequence, edge_number in counters:
            if sequence > self._sequences[slot]:
                self._sequences[slot], self._edge_numbers[slot] = sequence, edge_number

    def note_commit(self, outcome: Outcome) -> None:
        for slot, fence in outcome.fences.items():
            self._sequences[slot] = fence.last_sequence if fence.state == FenceState.OPEN else _UNKNOWN
            self._edge_numbers[slot] = fence.last_edge_number
        if outcome.clock is not None:
            self._set_clock(outcome.clock)

    def forget(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._sequences[slot] = _UNKNOWN

    def note_lock(self) -> None:
        """Stops guessing for a while. Without its read, a transaction cannot refuse to wait for a lock."""
        self._paused_until = monotonic() + _PAUSE_AFTER_LOCK_S

    def expects_new_edges(self, batch: Batch) -> bool:
        """Whether the batch looks like an import, whose edges need not be looked for one by one."""
        return (
            len(batch.writes) >= _MIN_NEW_EDGES
            and monotonic() >= self._paused_until
            and all(map(_only_adds, batch.writes))
            and self.of_new_edges.allows()
        )

    def guess(self, batch: Batch) -> Guess | None:
        now = monotonic()
        if not self.of_rows.allows() or not self._paused_until <= now < self._clock_until:
            return None
        stored, fences = Stored(int((now + self._clock_offset_s) * 1000)), {}
        lists: dict[bytes, Values | None] = {}
        edges: dict[tuple[bytes, int], Row | None] = {}
        expected: dict[int, Values | None] = {}
        for write in batch.writes:
            if isinstance(write, ObjectWrite):
                if not self._guess_object(write, stored, expected):
                    return None
                continue
            if write.action in _NEED_A_READ or isinstance(write, Joining):
                return None
            if not self._guess_edge(write, stored, lists, edges) or (
                (partner := batch.partner_of(write)) and not self._guess_edge(partner, stored, lists, edges)
            ):
                return None
        for slot, owner in batch.owners.items():
            sequence, edge_number = self._sequences[slot], self._edge_numbers[slot]
            if sequence == _UNKNOWN:
                return None
            fences[slot] = (slot, *owner, FenceState.OPEN, sequence, edge_number)
            stored.fences[slot] = Fence(slot, *owner, FenceState.OPEN, 0, sequence, edge_number)
        guess = Guess(stored.now_ms, fences, lists, edges, expected, BatchPlan(batch, stored, fences))
        return guess if guess.is_all_checked() else None

    def _guess_edge(
        self,
        edge: EdgeWrite | EdgeKey,
        stored: Stored,
        lists: dict[bytes, Values | None],
        edges: dict[tuple[bytes, int], Row | None],
    ) -> bool:
        """An edge that the entry does not have is taken to be new."""
        key = list_key(edge.assoc_type, edge.from_id)
        entry = self._cache.trusted(key, is_use=False)
        if entry is None:
            return False
        if key not in lists:
            lists[key] = (*primary_key(key), entry.count, entry.version) if entry.version else None
            stored.heads[key], stored.rows[key] = Head(entry.count, entry.version), {}
        edges[key, edge.to_id] = row = entry.known_row(edge.to_id)
        if row is not None:
            stored.rows[key][edge.to_id] = row
        return row is None or row.data is not None

    def _guess_object(self, write: ObjectWrite, stored: Stored, expected: dict[int, Values | None]) -> bool:
        assert write.id is not None
        entry, id_ = self._cache.trusted(object_key(write.id), is_use=False), write.id
        if entry is None or (entry.has_object and (entry.object_expires or entry.fields_size > _MAX_FIELDS)):
            return False
        expected[id_] = None
        if (known := entry.stored_object()) is not None:
            header = (id_, known.object_type, known.created_at, entry.version)
            stored.objects[id_] = ObjectRow(*header, None, known.fields)
            expected[id_] = (slot_of(id_), *header, known.fields)
        return True

    def _set_clock(self, reading: ClockReading) -> None:
        """Estimates the database's clock at the moment a statement arrives, from the quickest round trip."""
        least, most = reading.now_s - reading.answered_at, reading.now_s - reading.asked_at
        if not least <= self._clock_offset_s <= most:
            self._clock_offset_s = most
        self._clock_until = reading.asked_at + _CLOCK_LASTS_S
