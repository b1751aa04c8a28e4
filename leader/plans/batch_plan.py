"""What a batch of operations does to the stored rows, and the changes that caches must hear of. No I/O."""

from struct import Struct
from typing import NamedTuple

from msgspec.structs import replace

from leader.plans.object_plan import ObjectPlan
from leader.plans.pair_plan import PairPlan
from leader.plans.pop_plan import PopPlan
from leader.plans.transaction_plan import TransactionPlan
from tao.messages.peer import Change, StoredObject
from tao.messages.public import ErrorCode
from tao.model import packed
from tao.model.keys import OBJECTS, list_key, object_key
from tao.model.limits import Limits
from tao.model.types.inverses import Inverses
from tao.model.types.namespaces import Namespaces
from tao.model.types.unique import UniqueFields
from tao.routing.actions import (
    CHECK_LIST,
    FIRST_STEP,
    IN_TRANSACTION,
    NOT_PRIMARY,
    NOTE,
    PENDING,
    POP,
    RECOUNT,
    REFUSED,
    RESENT,
)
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
    unique: UniqueFields = UniqueFields()
    has_removals: bool = False  # If false, none of the leader's edges has been removed with `keep_newer`.


class BatchPlan:
    """Changes the stored rows in place. Those rows have fences only for the slots that may be written."""

    def __init__(self, stored: Stored, rules: Rules, passed_over: dict[bytes, set[int]]) -> None:
        self.stored = stored
        self.operations: list[Operation] = []
        self.outcomes: list[Outcome] = []
        self.pops: PopPlan | None = None
        self.transactions: TransactionPlan | None = None
        self.rules = rules
        self._passed_over = passed_over
        self.edges = PairPlan(stored, rules.inverses, rules.map_version, rules.limits.removal_ttl_s)
        self._objects: ObjectPlan | None = None
        # Refusals, by request and key. A refused write may be sent again, so the request's later writes of
        # the same key are refused too. They would otherwise overtake it.
        self._held: dict[tuple[object, bytes], Outcome] = {}

    def add_all(self, operations: list[Operation]) -> None:
        """In `operations`, an atomic run appears only as its first operation."""
        for each in operations:
            if each.action >= FIRST_STEP:
                self._add_step(each.members or [each])
            elif each.members is None:
                self.record(each, self.apply(each))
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

    def apply(self, operation: Operation) -> Outcome:
        stored = self.stored
        fence = stored.fences.get(operation.slot)
        if fence is None:
            return NOT_HELD
        if operation.action == NOTE:
            return self._note(operation, fence)
        if stored.notes and (kept := self.kept_outcome(operation)) is not None:
            return kept
        if self._held and (refusal := self._refusal_of(operation)) is not None:
            return refusal
        if operation.space == OBJECTS:
            return self.objects().apply(operation, fence)
        if self.rules.unique.by_entry_type and self._writes_entry(operation):
            text = "that type is reserved for the values of a unique field"
            return Outcome(
                False, 0, 0, fence.last_sequence, code=int(ErrorCode.INVALID_ARGUMENT), message=text
            )
        if operation.action != POP:
            return self.edges.admit(operation, fence)
        if self.pops is None:
            self.pops = PopPlan(self.edges, self._passed_over, self.rules.limits.max_message // 4)
        only_offers = operation.space in self.rules.inverses
        return self.pops.apply(operation, stored.lists[operation.key()], fence, only_offers)

    def objects(self) -> ObjectPlan:
        if self._objects is None:
            rules = self.rules
            self._objects = ObjectPlan(
                self.stored, rules.limits.max_object_data, rules.namespaces, rules.unique
            )
        return self._objects

    def _refusal_of(self, operation: Operation) -> Outcome | None:
        if operation.flags & IN_TRANSACTION:
            return None
        return self._held.get((operation.submission, operation.key()))

    def _writes_entry(self, operation: Operation) -> bool:
        """Whether the operation is a caller's write to a type that only tao may write."""
        reserved = self.rules.unique.by_entry_type
        is_callers = operation.action <= POP and operation.action != RECOUNT and not operation.only_reads()
        return is_callers and (operation.space in reserved or operation.options.new_type in reserved)

    def record(self, operation: Operation, outcome: Outcome) -> None:
        self.operations.append(operation)
        self.outcomes.append(outcome)
        if outcome.sequence == NO_SEQUENCE:
            if outcome.code != NOT_PRIMARY and not operation.flags & IN_TRANSACTION:
                self._held[operation.submission, operation.key()] = replace(outcome, data=None)
            return
        is_kept = is_kept_in_table(operation) and operation.action != NOTE
        if is_kept and outcome.code != PENDING and not outcome.is_repeat:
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

    def kept_outcome(self, operation: Operation) -> Outcome | None:
        data = self.stored.notes.get(note_key(operation)) if is_kept_in_table(operation) else None
        if data is None:
            return None
        return replace(unpack_outcome(data), is_repeat=True)

    def _add_step(self, run: list[Operation]) -> None:
        if self.transactions is None:
            self.transactions = TransactionPlan(self, self.rules.inverses)
        is_held = all([each.slot in self.stored.fences for each in run])
        outcomes = self.transactions.apply(run) if is_held else [NOT_HELD] * len(run)
        for index, each in enumerate(run):
            self.record(each, outcomes[index])

    def _add_atomic(self, members: list[Operation]) -> None:
        refused = None
        if members[0].slot in self.stored.fences and self.kept_outcome(members[0]) is None:
            refused = self.try_out(members)[1]
        for index, each in enumerate(members):
            self.record(each, self.apply(each) if refused is None else refused[index])

    def try_out(self, members: list[Operation]) -> tuple["BatchPlan", list[Outcome] | None]:
        """Plans the members on copies of their rows.

        Returns the trial plan and, if a member failed, the outcomes that refuse the run.
        """
        inverses = self.rules.inverses
        # A join raises the edge's version, so joins are made on the real rows. If a refused run undid the
        # join, the caller would be told a version that was never stored, and could not meet it.
        for each in members:
            if each.inverse_type(inverses) != OBJECTS and each.is_primary(inverses):
                self.edges.join(each, self.stored.fences[each.slot])
        trial = BatchPlan(self._copy_rows(members), self.rules, {})
        trial._held = self._held
        trial.outcomes = [trial.apply(each) for each in members]
        return trial, outcomes_if_refused(self.stored, members, trial.outcomes)

    def _copy_rows(self, members: list[Operation]) -> Stored:
        stored, copies = self.stored, Stored(self.stored.now_ms, True)
        copies.in_outbox = stored.in_outbox | stored.outbox.keys()
        copies.removals, copies.feed_spaces = dict(stored.removals), stored.feed_spaces
        if self._objects is not None:
            self._objects.pack()
        for each in members:
            keys = [each.key(), each.second_key()]
            copies.fences[each.slot] = stored.fences[each.slot].copy()
            if each.partner_slot in stored.fences:
                copies.fences[each.partner_slot] = stored.fences[each.partner_slot].copy()
                keys.append(list_key(each.inverse_type(self.rules.inverses), each.to_id))
            if each.space == OBJECTS:
                copies.objects[each.id] = stored.objects[each.id]
            for key in keys:
                if key in stored.lists and key not in copies.lists:
                    copies.lists[key] = stored.lists[key].copy()
        return copies


def outcomes_if_refused(
    stored: Stored, members: list[Operation], trial: list[Outcome]
) -> list[Outcome] | None:
    """The outcomes of an atomic run whose trial failed, or None if every write can be applied.

    If the failure is final, only the write that failed has an error. Otherwise all writes are undecided.
    """
    index = next((at for at, outcome in enumerate(trial) if outcome.code), None)
    if index is None:
        return None
    write, failure = members[index], trial[index]
    if failure.sequence == NO_SEQUENCE:
        # A write that failed in the same way keeps its own outcome, which may list the entries it needs.
        shared = undecided(failure.code, failure.message)
        return [each if each.code == failure.code else shared for each in trial]
    outcomes = [Outcome(False, 0, 0, stored.fences[each.slot].last_sequence) for each in members]
    outcomes[index].code, outcomes[index].message = failure.code, failure.message
    # The trial's own earlier writes may have changed the row, so its id and version are looked up again.
    if write.action == CHECK_LIST:
        outcomes[index].version = stored.lists[write.key()].version
    elif write.space != OBJECTS:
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
    """Whether `tao_request` must be read for the operation's note, or for its kept outcome.

    A first attempt needs no read. Any resend that overtook it is recent, and so is in the leader's log.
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
