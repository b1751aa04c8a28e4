"""What a batch of operations does to the stored rows, and the changes that caches must hear of. No I/O."""

from struct import Struct
from typing import NamedTuple

from msgspec.structs import replace

from leader.plans.object_plan import ObjectPlan
from leader.plans.pair_plan import PairPlan
from leader.plans.pop_plan import PopPlan
from tao.messages.peer import Change, StoredObject
from tao.messages.public import ErrorCode
from tao.model import packed
from tao.model.keys import OBJECTS, list_key, object_key
from tao.model.limits import Limits
from tao.model.types.inverses import Inverses
from tao.model.types.namespaces import Namespaces
from tao.routing.actions import NOT_PRIMARY, NOTE, POP, REFUSED, RESENT
from tao.routing.operations import NO_OPTIONS, Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack, undecided, unpack_outcome
from tao.storage.writes.stored import ListRow, NoteKey, SlotRow, Stored

NOT_HELD = undecided(REFUSED, "the slot is changing its leader or its database, or has a commit in doubt")

# For more edges than this, refetching a list is cheaper for every node than applying the change.
_MAX_EDGES_IN_CHANGE = 128
# A larger object is announced, and fetched again by the nodes that want it.
_MAX_FIELDS_IN_CHANGE = 4096
_as_words = Struct(">qq").unpack


class Rules(NamedTuple):
    """What a plan needs of the settings and the catalog."""

    limits: Limits
    inverses: Inverses
    namespaces: Namespaces
    map_version: int


class BatchPlan:
    """It changes the stored rows in place. They have the fences of only the slots that may be written."""

    def __init__(self, stored: Stored, rules: Rules, passed_over: dict[bytes, set[int]]) -> None:
        self.stored = stored
        self.operations: list[Operation] = []
        self.outcomes: list[Outcome] = []
        self.pops: PopPlan | None = None
        self._rules = rules
        self._passed_over = passed_over
        self._edges = PairPlan(stored, rules.inverses, rules.map_version)
        self._objects: ObjectPlan | None = None
        # What is refused may be sent again, so its request's later writes of the same key must not pass it.
        self._held: dict[tuple[object, bytes], Outcome] = {}

    def add_all(self, operations: list[Operation]) -> None:
        """An atomic run is given as its first operation."""
        for each in operations:
            if each.members is None:
                self._record(each, self._apply(each))
            else:
                self._add_atomic(each.members)
        if self._objects is not None:
            self._objects.pack()

    def changes(self) -> list[Change]:
        changes = []
        for key, rows in self.stored.lists.items():
            if rows.is_changed:
                changes.append(_change_of_list(key, rows))
        if self._objects is not None:
            for id_, version in self._objects.versions.items():
                change, row = Change(object_key(id_), 0, version), self.stored.objects[id_]
                changes.append(change)
                if row is None:
                    continue
                # A change may be slow to arrive, so it cannot say how much longer an object lives.
                if (
                    row.expires_at is not None
                    or row.fields is None
                    or len(row.fields) > _MAX_FIELDS_IN_CHANGE
                ):
                    change.opaque = True
                else:
                    change.stored_object = StoredObject(row.object_type, row.created_at, row.fields)
        return changes

    def _apply(self, operation: Operation) -> Outcome:
        stored = self.stored
        fence = stored.fences.get(operation.slot)
        if fence is None:
            return NOT_HELD
        if operation.action == NOTE:
            return self._note(operation, fence)
        if stored.notes and (kept := self._kept_outcome(operation)) is not None:
            return kept
        if self._held and (refusal := self._held.get((operation.submission, operation.key()))) is not None:
            return refusal
        if operation.space == OBJECTS:
            if self._objects is None:
                self._objects = ObjectPlan(stored, self._rules.limits.max_object_data, self._rules.namespaces)
            return self._objects.apply(operation, fence)
        if operation.action != POP:
            return self._edges.admit(operation, fence)
        if self.pops is None:
            self.pops = PopPlan(self._edges, self._passed_over, self._rules.limits.max_message // 4)
        only_offers = operation.space in self._rules.inverses
        return self.pops.apply(operation, stored.lists[operation.key()], fence, only_offers)

    def _record(self, operation: Operation, outcome: Outcome) -> None:
        self.operations.append(operation)
        self.outcomes.append(outcome)
        if outcome.sequence == NO_SEQUENCE and outcome.code != NOT_PRIMARY:
            self._held[operation.submission, operation.key()] = outcome
        is_kept = is_kept_in_table(operation) and operation.action != NOTE
        if is_kept and outcome.sequence != NO_SEQUENCE and not outcome.is_repeat:
            self._keep(operation, pack(outcome))

    def _note(self, note: Operation, fence: SlotRow) -> Outcome:
        found = self.stored.notes.get(note_key(note))
        if found is None and note.data is not None:
            self._keep(note, note.data)
        return Outcome(found is None, 0, 0, fence.last_sequence, data=found or note.data)

    def _keep(self, operation: Operation, data: bytes) -> None:
        key = note_key(operation)
        self.stored.notes[key] = data
        self.stored.new_notes[key] = self.stored.now_ms + operation.options.kept_ms

    def _kept_outcome(self, operation: Operation) -> Outcome | None:
        data = self.stored.notes.get(note_key(operation)) if is_kept_in_table(operation) else None
        if data is None:
            return None
        return replace(unpack_outcome(data), is_repeat=True)

    def _add_atomic(self, members: list[Operation]) -> None:
        """The run is first planned on copies of its rows, and applied only if that trial has no failure."""
        stored, inverses = self.stored, self._rules.inverses
        fence = stored.fences.get(members[0].slot)
        refused = None
        if fence is not None and self._kept_outcome(members[0]) is None:
            # A join raises the version. If a refused run undid it, no condition could ever be met.
            for each in members:
                if each.inverse_type(inverses) != OBJECTS and each.is_primary(inverses):
                    self._edges.join(each, fence)
            trial = BatchPlan(self._copy_rows(members), self._rules, {})
            refused = outcomes_if_refused(stored, members, [trial._apply(each) for each in members])
        for index, each in enumerate(members):
            self._record(each, self._apply(each) if refused is None else refused[index])

    def _copy_rows(self, members: list[Operation]) -> Stored:
        stored, copies = self.stored, Stored(self.stored.now_ms, True)
        copies.in_outbox = stored.in_outbox | stored.outbox.keys()
        if self._objects is not None:
            self._objects.pack()
        for each in members:
            keys = [each.key(), each.second_key()]
            copies.fences[each.slot] = stored.fences[each.slot].copy()
            if each.partner_slot in stored.fences:
                copies.fences[each.partner_slot] = stored.fences[each.partner_slot].copy()
                keys.append(list_key(each.inverse_type(self._rules.inverses), each.to_id))
            if each.space == OBJECTS:
                copies.objects[each.id] = stored.objects[each.id]
            for key in keys:
                if key in stored.lists and key not in copies.lists:
                    copies.lists[key] = stored.lists[key].copy()
        return copies


def outcomes_if_refused(
    stored: Stored, members: list[Operation], trial: list[Outcome]
) -> list[Outcome] | None:
    """None if the trial shows that all can be applied. Otherwise only the write that failed has an error."""
    index = next((at for at, outcome in enumerate(trial) if outcome.code), None)
    if index is None:
        return None
    write, failure = members[index], trial[index]
    if failure.sequence == NO_SEQUENCE:
        return [failure] * len(members)
    sequence = stored.fences[write.slot].last_sequence
    outcomes = [Outcome(False, 0, 0, sequence) for _ in members]
    outcomes[index].code, outcomes[index].message = failure.code, failure.message
    # The trial's own earlier writes may have changed the row, so its id and version are looked up again.
    if write.space != OBJECTS:
        if (edge := stored.lists[write.key()].edges[write.to_id]) is not None:
            outcomes[index].id, outcomes[index].version = edge.id, edge.version
    elif (
        (row := stored.objects[write.id]) and row.is_alive(stored.now_ms) and failure.code != ErrorCode.DENIED
    ):
        outcomes[index].id, outcomes[index].version = row.id, row.version
    return outcomes


def is_kept_in_table(operation: Operation) -> bool:
    return operation.options is not NO_OPTIONS and operation.options.kept_ms != 0


def needs_table(operation: Operation) -> bool:
    """Whether its note, or an outcome that was kept for it, must be looked for.

    A first attempt need not look. Another that overtook it did so lately, and so is in the leader's log.
    """
    return operation.action == NOTE or (operation.flags & RESENT != 0 and is_kept_in_table(operation))


def note_key(operation: Operation) -> NoteKey:
    if operation.action == NOTE:
        return operation.slot, operation.space, operation.id, operation.to_id
    high, low = _as_words(operation.call_id or b"")
    return operation.slot, operation.index, high, low


def _change_of_list(key: bytes, rows: ListRow) -> Change:
    change = Change(key, rows.old_version, rows.version, rows.count)
    if not rows.is_known or rows.is_recounted or len(rows.old_edges) > _MAX_EDGES_IN_CHANGE:
        change.opaque = True
        return change
    written, removed = [], []
    for to_id in rows.old_edges:
        row = rows.edges[to_id]
        if row is None:
            removed.append(to_id)
        else:
            written.append(row)
    change.written, change.removed = packed.pack(written, False), removed or None
    return change
