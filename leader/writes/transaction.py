"""One batch of operations as one SQL transaction.

The transaction plans the operations on their rows. One round trip then stores the result, adds to the log and
commits. Unless the rows have been guessed, an earlier round trip locks and reads them.
"""

import sys
from collections.abc import Sequence
from math import inf
from time import monotonic

from msgspec.structs import replace
from sqlalchemy import Dialect

from leader.feed.log import FeedWrite
from leader.plans.batch_plan import BatchPlan, Rules, needs_table, note_key
from leader.plans.pop_plan import MAX_POP_BYTES, Offers
from leader.writes.results_log import Entry, RecentResults, entry_for_slots
from tao.messages.peer import PageFetch
from tao.messages.public import Order
from tao.model.keys import OBJECTS
from tao.model.limits import KIB
from tao.model.packed import Row
from tao.routing.actions import (
    CHANGE_TYPE,
    CHECK_LIST,
    DECIDE,
    FINISH,
    INCREMENT_OBJECT,
    MATCH,
    MIRROR,
    MIRRORED,
    PATCH_OBJECT,
    PENDING,
    POP,
    PUT,
    REMOVE,
)
from tao.routing.operations import NO_OPTIONS, Operation
from tao.routing.outcomes import NO_SEQUENCE, pack
from tao.routing.transactions.records import Intent
from tao.storage.rows import edges, objects, pages
from tao.storage.rows.fences import Fence, FenceOwner, FenceState, follows_on
from tao.storage.rows.key_joins import Key
from tao.storage.statements.steps import LONG_WORK, Last, Steps, select_groups
from tao.storage.writes.commit_statements import CommitStatements
from tao.storage.writes.forms import forms_of
from tao.storage.writes.locked_rows import ClockReading, lock_rows, read_notes, read_removals
from tao.storage.writes.stored import SlotRow, Stored

# The weight of a full batch. Weight counts operations and their data.
BATCH_WEIGHT = 512

_BYTES_ON_THE_LOOP = 32 * KIB
_RECORD_BYTES = 256 * KIB
_ENTRY_BYTES = 64
_LOGGING = int(FenceState.LOGGING)


class SqlTransaction:
    def __init__(
        self,
        heads: list[Operation],
        owners: dict[int, FenceOwner],
        rules: Rules,
        results: RecentResults,
        offers: Offers,
        sequences: dict[int, int],
        feed: FeedWrite | None,
    ) -> None:
        """In `heads`, an atomic run appears only as its first operation.

        `owners` has the slots that may be written. `sequences` has the last sequence that the leader has seen
        in each slot.
        """
        self.operations: list[Operation] = []
        self.owners = owners
        self.weight, self.deadline = 0, inf
        for head in heads:
            self.weight += head.weight
            self.deadline = min(self.deadline, head.deadline)
            if head.members is None:
                self.operations.append(head)
            else:
                self.operations += head.members
        self.plan: BatchPlan | None = None
        self.clock: ClockReading | None = None
        self.refusing_fences: dict[int, Fence | None] = {}
        self.found_break = False  # A slot's sequence had gone back or jumped, so the slot was not written.
        self.is_too_large = False  # The rows were too large for the change feed, so nothing was written.
        self.term = results.term
        self._sequences = sequences
        self.records: list[tuple[int, bytes, list[Entry]]] = []  # Each with its number in the log.
        self._feed = feed
        self._heads = heads
        self._rules = rules
        self._numbers = results.numbers
        self._offers = offers
        self._offset_s = 0.0  # The database's clock is at least this far ahead of time.monotonic().

    def reads_removals(self) -> bool:
        for each in self.operations:  # noqa: SIM110 (compiled, a loop is faster)
            if _needs_removal(each, self._rules):
                return True
        return False

    def plan_on_guess(self, stored: Stored, offset_s: float) -> None:
        """Leaves `plan` unset if the batch changes nothing, since a read is then the cheaper check."""
        plan = self._plan_on(stored, {})
        if not _has_changed(stored):
            return
        # The statement that raises the fences is what locks and checks them, so each of them must rise.
        for fence in stored.fences.values():
            fence.last_sequence = max(fence.last_sequence, fence.old_sequence + 1)
        self.plan, self._offset_s = plan, offset_s

    def steps(self, dialect: Dialect) -> Steps[None]:
        if self._feed is not None:
            self._feed.begin_run()
        if self.plan is None or self.plan.stored.is_read:
            yield from self._read_and_plan(dialect)
        assert self.plan is not None
        stored, self.is_too_large, self.records = self.plan.stored, False, []
        if self._feed is not None and (stored.journal or stored.prepared_journal):
            # A FINISH has no limit, since its transaction has committed. The PREPARE checked the size.
            must_end = len(self._heads) == 1 and self._heads[0].action == FINISH
            budget = sys.maxsize if must_end else self._rules.limits.max_message
            self.is_too_large = not (yield from self._feed.add_rows(dialect, stored, budget))
        yield Last() if self.is_too_large else self._statements(dialect)

    def end(self, is_committed: bool) -> None:
        """Lets the change feed's readers go past this transaction. Call it only once the outcome is known."""
        if self._feed is not None:
            self._feed.end(is_committed)

    def _read_and_plan(self, dialect: Dialect) -> Steps[None]:
        if self.weight > 2 * BATCH_WEIGHT:
            yield LONG_WORK
        unusual: list[Operation] = []
        keys = self._keys(unusual)
        is_joining = any([write.found and write.is_of_one_edge() for write in unusual])
        stored, self.clock = yield from lock_rows(dialect, keys, with_outbox=is_joining)
        self._offset_s = self.clock.now_s - self.clock.answered_at
        self._keep_own_fences(stored)
        passed_over: dict[bytes, set[int]] = {}
        if unusual:
            held = [write for write in unusual if write.slot in stored.fences]
            yield from _read_more(dialect, stored, held, self._offers, passed_over, self._rules)
        self.plan = self._plan_on(stored, passed_over)

    def _plan_on(self, stored: Stored, passed_over: dict[bytes, set[int]]) -> BatchPlan:
        if self._feed is not None:
            stored.feed_spaces = self._feed.spaces
        plan = BatchPlan(stored, self._rules, passed_over)
        plan.add_all(self._heads)
        return plan

    def _keys(self, unusual: list[Operation]) -> list[Key]:
        """Returns the rows to lock. Adds to `unusual` the operations that may need further reads."""
        keys: dict[Key, None] = {}
        fences: set[int] = set()
        for each in self.operations:
            if not each.has_rows():
                fences.add(each.slot)
                if each.action == FINISH and isinstance(each.found, Intent):
                    keys.update(dict.fromkeys(_keys_of_intent(each.slot, each.found)))
            elif each.space == OBJECTS:
                keys[Key(each.slot, None, None, None, None, each.id)] = None
            else:
                to_id = None if each.action in (POP, CHECK_LIST) else each.to_id
                keys[Key(each.slot, each.space, each.id, to_id)] = None
            if each.partner_slot in self.owners:
                inverse_type = each.inverse_type(self._rules.inverses)
                keys[Key(each.partner_slot, inverse_type, each.to_id, each.id)] = None
            elif each.action == CHANGE_TYPE:
                keys[Key(each.slot, each.options.new_type, each.id, each.to_id)] = None
            if (
                each.action in (CHANGE_TYPE, PATCH_OBJECT, INCREMENT_OBJECT, POP)
                or (each.found is not None and each.action != MATCH)
                or needs_table(each)
                or each.flags & MIRRORED
                or (each.space == OBJECTS and self._rules.unique.by_object_type)
                or _needs_removal(each, self._rules)
            ):
                unusual.append(each)
        if any([write.action == POP for write in unusual]):
            popped = {write.key() for write in unusual if write.action == POP}
            unusual += [write for write in self.operations if write.action != POP and write.key() in popped]
        if fences:  # Any other key of a slot brings its fence too.
            fences.difference_update([key.slot for key in keys])
        return [*keys, *map(Key, sorted(fences))]

    def _keep_own_fences(self, stored: Stored) -> None:
        self.refusing_fences = {}
        for slot, owner in self.owners.items():
            fence = stored.fences.get(slot)
            if fence is None:
                self.refusing_fences[slot] = None
            elif not fence_admits(fence, owner):
                self.refusing_fences[slot] = stored.fences.pop(slot).as_fence()
            elif not follows_on(fence.last_sequence, self._sequences.get(slot)):
                self.found_break = True
                del stored.fences[slot]

    def _statements(self, dialect: Dialect) -> Last:
        plan = self.plan
        assert plan is not None
        self.records = []
        if not plan.stored.fences:
            return Last()
        entries: list[Entry] = []
        size = 0
        for index, outcome in enumerate(plan.outcomes):
            each = plan.operations[index]
            if each.call_id is None or outcome.sequence == NO_SEQUENCE or outcome.code == PENDING:
                continue
            if each.action == DECIDE:  # The stored decision already has this data.
                outcome = replace(outcome, data=None)
            its_size = (
                _ENTRY_BYTES + len(outcome.message) + (0 if outcome.data is None else len(outcome.data))
            )
            if entries and size + its_size > _RECORD_BYTES:
                self.records.append((next(self._numbers), pack(entries), entries))
                entries, size = [], 0
            entries.append((each.call_id, each.index, outcome))
            size += its_size
        if not entries and not _has_changed(plan.stored):
            return Last()  # With nothing to store, the commit need not wait for the disk.
        slots = None if plan.transactions is None else plan.transactions.written_slots
        record = pack([*entries, entry_for_slots(slots)] if slots else entries)
        self.records.append((next(self._numbers), record, entries))
        log = [(record[0], record[1]) for record in self.records]
        expires_ms = int(1000 * (self.deadline + self._offset_s))
        return CommitStatements(forms_of(dialect), plan.stored).write(self.term, log, expires_ms)


def fence_admits(fence: SlotRow, owner: FenceOwner) -> bool:
    return fence.generation == owner[0] and fence.epoch == owner[1] and fence.state <= _LOGGING


def _has_changed(stored: Stored) -> bool:
    for fence in stored.fences.values():
        if fence.last_sequence != fence.old_sequence:
            return True
    return bool(stored.new_notes)


def _needs_removal(write: Operation, rules: Rules) -> bool:
    """Whether the write must know when its edge was last removed with `keep_newer`.

    A PUT need not while the leader has no removals of that kind, which saves an import the read.
    """
    if write.options is NO_OPTIONS or not write.options.keep_newer:
        return False
    return rules.has_removals or write.action == REMOVE


def _copies_data(write: Operation) -> bool:
    """Whether the edge's stored data may be written to another row: that of its new type, or its mirror."""
    replaces_data = write.action == REMOVE or (write.action == PUT and write.data is not None)
    if write.flags & MIRRORED:
        return write.options.keep_newer or not replaces_data
    return write.action == CHANGE_TYPE


def _keys_of_intent(slot: int, intent: Intent) -> list[Key]:
    mirrors = [(each.space, each.id, each.to_id) for each in intent.operations if each.action == MIRROR]
    edge_keys = [Key(slot, *edge) for edge in [changed[0] for changed in intent.edges] + mirrors]
    return edge_keys + [Key(slot, None, None, None, None, id_) for id_, _ in intent.objects]


def _read_more(
    dialect: Dialect,
    stored: Stored,
    operations: list[Operation],
    offers: Offers,
    passed_over: dict[bytes, set[int]],
    rules: Rules,
) -> Steps[None]:
    """Reads what the first statement leaves out: notes, removals, large data, and the ends of lists."""
    budget = rules.limits.max_message
    if notes := [note_key(each) for each in operations if needs_table(each)]:
        yield from read_notes(dialect, stored, notes)
    if removed := [each.edge() for each in operations if _needs_removal(each, rules)]:
        yield from read_removals(dialect, stored, removed)
    moved = [
        (each.key(), row)
        for each in operations
        if _copies_data(each) and (row := stored.lists[each.key()].edges[each.to_id]) is not None
    ]
    yield from _load_data(dialect, stored, moved, budget)
    edited = {
        each.id: found
        for each in operations
        if each.space == OBJECTS
        and (found := stored.objects[each.id]) is not None
        and (
            each.action in (PATCH_OBJECT, INCREMENT_OBJECT)
            or found.object_type in rules.unique.by_object_type
        )
    }
    given = sum([len(each.data or b"") for each in operations])
    if given + sum([found.stored_size for found in edited.values()]) > _BYTES_ON_THE_LOOP:
        yield LONG_WORK
    yield from objects.load_large_fields(dialect, edited.values(), budget)
    if pops := [each for each in operations if each.action == POP]:
        passed_over |= {each.key(): offers.of(each.key(), monotonic()) for each in pops}
        yield from _read_ends(dialect, stored, operations, passed_over)


def _read_ends(
    dialect: Dialect, stored: Stored, operations: list[Operation], passed_over: dict[bytes, set[int]]
) -> Steps[None]:
    """Reads the ends of the lists that are popped.

    Any other write in the batch may take an edge from a list's end, so one more edge is read for each.
    """
    wanted = {key: len(to_ids) for key, to_ids in passed_over.items()}
    for each in operations:
        if each.key() in wanted:
            wanted[each.key()] += each.options.limit or 1
    ends = list(
        {
            (each.key(), Order.NEWEST_FIRST if each.options.newest else Order.OLDEST_FIRST): None
            for each in operations
            if each.action == POP
        }
    )
    found = yield from select_groups(
        *[pages.select_page(dialect, key, PageFetch(order, wanted[key])) for key, order in ends]
    )
    poppable = []
    for (key, order), rows in zip(ends, found, strict=True):
        for row in pages.to_page(rows, order):
            stored.lists[key].edges.setdefault(row.to_id, row)
            if row.to_id not in passed_over[key]:
                poppable.append((key, row))
    # A write of the same batch may move an edge to the end.
    for key in passed_over:
        poppable += [(key, row) for row in stored.lists[key].edges.values() if row is not None]
    yield from _load_data(dialect, stored, poppable, 4 * MAX_POP_BYTES)


def _load_data(
    dialect: Dialect, stored: Stored, rows: Sequence[tuple[bytes, Row]], budget: int
) -> Steps[None]:
    large = {(key, row.to_id): (key, row) for key, row in rows if row.data is None}
    if large:
        yield LONG_WORK
        loaded = yield from edges.load_large_data(dialect, list(large.values()), budget)
        for (key, to_id), row in zip(large, loaded, strict=False):
            stored.lists[key].edges[to_id] = row
