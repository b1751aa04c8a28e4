"""What the steps of transactions do to the stored rows. Like the other plans, it does no I/O.

The write queue has checked the locks already, so nothing here waits or looks at another transaction.
"""

from typing import Protocol

import msgspec
from msgspec.structs import replace

from leader.plans.object_plan import ObjectPlan
from leader.plans.pair_plan import PairPlan
from tao.model.errors import InvalidArgument, Overloaded
from tao.model.keys import OBJECTS, list_key, slot_of_id
from tao.model.limits import MAX_TRANSACTION_BYTES
from tao.model.packed import Row
from tao.model.types.inverses import EdgeKey, Inverses
from tao.routing.actions import (
    COMMIT,
    DECIDE,
    FINISH,
    FORGET,
    HOLD,
    MIRROR,
    MIRRORED,
    PENDING,
    PREPARE,
    RECALL,
    REFUSED,
    RELEASE,
    RESOLVE,
)
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, failed_with, pack, undecided
from tao.routing.transactions.records import ID_BYTES, Decision, Intent, SavedOperation, unpack_decision
from tao.storage.rows import outbox
from tao.storage.writes.stored import RecordKey, Stored

Primaries = dict[EdgeKey, tuple[Row | None, bool]]  # As in a Decision.

# An intent has its writes and also the rows that they make.
_MAX_INTENT_BYTES = 3 * MAX_TRANSACTION_BYTES
_TOO_LARGE = failed_with(
    InvalidArgument("the stored edges and objects that the atomic batch changes have too much data")
)
_NO_DATA = failed_with(Overloaded("too many edges with large data and an inverse are being changed at once"))
_ABORTED = undecided(REFUSED, "the transaction took too long, and a leader undid it")


class WholePlan(Protocol):
    """The plan of the batch that the steps are in."""

    stored: Stored
    edges: PairPlan
    outcomes: list[Outcome]

    def objects(self) -> ObjectPlan: ...

    def apply(self, operation: Operation) -> Outcome: ...

    def try_out(self, members: list[Operation]) -> tuple["WholePlan", list[Outcome] | None]: ...

    def record(self, operation: Operation, outcome: Outcome) -> None: ...

    def kept_outcome(self, operation: Operation) -> Outcome | None: ...


class TransactionPlan:
    def __init__(self, plan: WholePlan, inverses: Inverses) -> None:
        self.records: dict[RecordKey, Intent | Decision | None] = {}  # Changed records. None deletes one.
        self.applied: list[dict[int, int]] = []  # The `sequences` of the transactions, for atomic reads.
        self.written_slots: set[int] = set()  # The slots that those transactions wrote in this batch.
        self._plan = plan
        self._inverses = inverses
        self._stored = plan.stored
        self._fences = plan.stored.fences

    def apply(self, run: list[Operation]) -> list[Outcome]:
        """Returns the outcomes of a step's operations.

        The stored rows must have all of their slots' fences.
        """
        step = run[0]
        if step.action == FINISH:
            return self._finish(run)
        if step.action == FORGET:
            return [self._forget(each) for each in run]
        if step.action == RESOLVE:
            return [self._resolve(step)]
        if step.action == HOLD:  # Its members only name keys. Marked as applied, they would look like writes.
            return [self._outcome(each, each is step) for each in run]
        if step.action == RELEASE:  # The fences have shown that this node still leads the slots.
            return [self._outcome(each, step.found is True) for each in run]
        if step.logged is not None:
            return [_ABORTED] * len(run)
        members = run[1:]
        earlier = [each.logged or self._plan.kept_outcome(each) for each in members]
        if step.action == RECALL or any(earlier):
            recalled = [found or self._pending(each) for each, found in zip(members, earlier, strict=True)]
            return [self._outcome(step, False), *recalled]
        return self._write(step, members)

    def _write(self, step: Operation, members: list[Operation]) -> list[Outcome]:
        writes = [each for each in members if each.action != MIRROR]
        trial, refused = self._plan.try_out(writes)
        if refused is not None:
            outcomes = dict(zip(writes, refused, strict=True))
            is_decided = refused[0].sequence != NO_SEQUENCE
            own = self._outcome(step, False) if is_decided else undecided(refused[0].code, refused[0].message)
            return [
                own,
                *[outcomes.get(each) or (self._pending(each) if is_decided else own) for each in members],
            ]
        primaries = self._primaries(trial.stored, writes, trial.outcomes)
        if any([row is not None and row.data is None for row, _ in primaries.values()]):
            return [_NO_DATA] * (1 + len(members))
        if (
            step.action != COMMIT
            and sum([len(row.data or b"") for row, _ in primaries.values() if row]) > MAX_TRANSACTION_BYTES
        ):
            return [_TOO_LARGE] * (1 + len(members))
        if step.action == PREPARE:
            return self._prepare(
                step, members, dict(zip(writes, trial.outcomes, strict=True)), trial, primaries
            )
        assert step.action in (COMMIT, DECIDE)
        return self._commit(step, members, writes)

    def _commit(self, step: Operation, members: list[Operation], writes: list[Operation]) -> list[Outcome]:
        assert step.data is not None
        applied = [self._plan.apply(each) for each in writes]
        outcomes, own = (
            dict(zip(writes, applied, strict=True)),
            self._primaries(self._stored, writes, applied),
        )
        decision = unpack_decision(step.data[ID_BYTES:]) if step.action == DECIDE else Decision([], {}, [])
        primaries = own | _by_edge(decision)
        results = [outcomes.get(each) or self._mirror(each, primaries) for each in members]
        share = self._share([], members, own)
        decision.add(share)
        self._note_applied(decision, share.sequences)
        if step.action == COMMIT:
            return [self._outcome(step, True), *results]
        self._save((step.slot, step.data[:ID_BYTES]), decision, pack(decision))
        return [self._outcome(step, True, pack(share)), *results]

    def _prepare(
        self,
        step: Operation,
        members: list[Operation],
        outcomes: dict[Operation, Outcome],
        trial: WholePlan,
        primaries: Primaries,
    ) -> list[Outcome]:
        assert step.data is not None
        trial.objects().pack()
        tried, deciding_slot = trial.stored, msgspec.msgpack.decode(step.data[ID_BYTES:])
        intents: dict[int, Intent] = {}
        for each in members:
            if each.slot not in intents:
                sequence = tried.fences.get(each.slot, self._fences[each.slot]).last_sequence + 1
                intents[each.slot] = Intent(deciding_slot, sequence, [], [], [], [])
            intents[each.slot].operations.append(SavedOperation.of(each, outcomes.get(each)))
        _add_rows(tried, intents)
        packed = {slot: pack(intent) for slot, intent in intents.items()}
        if sum(map(len, packed.values())) > _MAX_INTENT_BYTES:
            return [_TOO_LARGE] * (1 + len(members))
        self._stored.prepared_journal.extend(tried.journal)
        # The versions and edge ids that the trial drew stay used up, even if the transaction aborts.
        for slot, fence in tried.fences.items():
            self._fences[slot].last_sequence = fence.last_sequence
            self._fences[slot].last_edge_number = fence.last_edge_number
        for slot, intent in intents.items():
            self._save((slot, step.data[:ID_BYTES]), intent, packed[slot])
        for each in members:
            if each.flags & MIRRORED:
                self._stored.outbox[each.edge()] = outbox.PREPARED
        share = pack(self._share(list(intents), members, primaries))
        return [self._outcome(step, True, share), *[self._pending(each) for each in members]]

    def _share(self, prepared: list[int], members: list[Operation], primaries: Primaries) -> Decision:
        """What one part adds to the decision."""
        sequences = {
            each.slot: self._fences[each.slot].last_sequence for each in members if not each.only_reads()
        }
        return Decision(prepared, sequences, [(edge, *primary) for edge, primary in primaries.items()])

    def _finish(self, run: list[Operation]) -> list[Outcome]:
        data = run[0].data or b""
        decision = unpack_decision(data[ID_BYTES:]) if len(data) > ID_BYTES else None
        primaries = {} if decision is None else _by_edge(decision)
        outcomes = []
        for step in run:
            key = step.slot, data[:ID_BYTES]
            intent, results = self.records.get(key, step.found), None
            if isinstance(intent, Intent):
                self._save(key, None, None)
                if decision is None:
                    self._drop(intent, step.slot)
                else:
                    results = pack(self._apply_intent(intent, step.slot, primaries))
            outcomes.append(self._outcome(step, results is not None, results))
        if decision is not None:
            written = [step.slot for step, outcome in zip(run, outcomes, strict=True) if outcome.applied]
            self._note_applied(decision, [slot for slot in written if slot in decision.sequences])
        return outcomes

    def _drop(self, intent: Intent, slot: int) -> None:
        """Turns an aborted intent's PREPARED marks into ordinary outbox rows.

        The marks cannot just be deleted, since each may have replaced a row that was yet to be delivered.
        """
        for saved in intent.operations:
            if saved.flags & MIRRORED:
                self._stored.outbox[EdgeKey(saved.space, saved.id, saved.to_id)] = self._fences[
                    slot
                ].last_sequence

    def _apply_intent(self, intent: Intent, slot: int, primaries: Primaries) -> list[Outcome]:
        plan, stored, fence = self._plan, self._stored, self._fences[slot]
        for edge, row, last_time in intent.edges:
            rows = stored.lists[edge.list_key]
            rows.last_time = max(rows.last_time, last_time)
            plan.edges.store(rows, edge.to_id, row, fence)
        versions = {}  # Maps each object's version in the intent to the version that it really gets.
        for id_, found in intent.objects:
            versions[None if found is None else found.version] = plan.objects().place(id_, found, fence)
        for edge, time, expires_ms in intent.removals:
            stored.removals[edge], stored.new_removals[edge] = time, expires_ms
        outcomes = []
        for saved, each in zip(intent.operations, intent.saved_operations(), strict=True):
            outcome = self._mirror(each, primaries) if saved.outcome is None else replace(saved.outcome)
            outcome.sequence = fence.last_sequence
            if each.space == OBJECTS:
                outcome.version = versions.get(outcome.version, outcome.version)
            elif each.flags & MIRRORED:
                stored.outbox[each.edge()] = None
            elif outcome.applied and self._is_primary(each):  # The type's inverse is being filled in.
                stored.outbox[each.edge()] = fence.last_sequence
            plan.record(each, outcome)
            outcomes.append(outcome)
        return outcomes

    def _is_primary(self, write: Operation) -> bool:
        return write.inverse_type(self._inverses) != OBJECTS and write.is_primary(self._inverses)

    def _resolve(self, step: Operation) -> Outcome:
        """Looks for the transaction's decision.

        If there is none, the outcome is logged under the DECIDE's name, so that a late DECIDE fails.
        """
        decision = self.records.get((step.slot, step.data or b""), step.found)
        if isinstance(decision, Decision):
            return replace(self._outcome(step, True, pack(decision)), code=PENDING)
        if step.logged is not None:
            return replace(self._outcome(step, step.logged.applied), code=PENDING)
        return self._outcome(step, False)

    def _forget(self, step: Operation) -> Outcome:
        key = step.slot, step.data or b""
        if isinstance(self.records.get(key, step.found), Decision):
            self._save(key, None, None)
        return self._outcome(step, True)

    def _primaries(self, stored: Stored, writes: list[Operation], outcomes: list[Outcome]) -> Primaries:
        primaries: Primaries = {}
        for each, outcome in zip(writes, outcomes, strict=True):
            if each.flags & MIRRORED:
                inverse = EdgeKey(each.inverse_type(self._inverses), each.to_id, each.id)
                is_retimed = (outcome.applied and each.sets_place()) or primaries.get(inverse, (None, False))[
                    1
                ]
                primaries[inverse] = stored.lists[each.key()].edges[each.to_id], is_retimed
        return primaries

    def _mirror(self, mirror: Operation, primaries: Primaries) -> Outcome:
        if mirror.edge() not in primaries:
            return self._outcome(mirror, False)
        rows = self._stored.lists[list_key(mirror.space, mirror.id)]
        return self._plan.edges.match(
            rows, mirror.to_id, *primaries[mirror.edge()], self._fences[mirror.slot]
        )

    def _note_applied(self, decision: Decision, slots: list[int] | dict[int, int]) -> None:
        """Notes the transaction for atomic reads, unless it writes one slot: a read checks that itself."""
        if slots and len(decision.sequences) > 1:
            self.applied.append(decision.sequences)
            self.written_slots.update(slots)

    def _save(self, key: RecordKey, record: Intent | Decision | None, packed: bytes | None) -> None:
        self.records[key], self._stored.records[key] = record, packed
        self._fences[key[0]].last_sequence += 1

    def _outcome(self, operation: Operation, applied: bool, data: bytes | None = None) -> Outcome:
        return Outcome(applied, 0, 0, self._fences[operation.slot].last_sequence, data=data)

    def _pending(self, operation: Operation) -> Outcome:
        return Outcome(False, 0, 0, self._fences[operation.slot].last_sequence, code=PENDING)


def _add_rows(tried: Stored, intents: dict[int, Intent]) -> None:
    """Gives each intent the rows that the trial has changed in its slot."""
    for rows in tried.lists.values():
        for to_id in rows.old_edges:
            edge = EdgeKey(rows.assoc_type, rows.from_id, to_id)
            intents[rows.slot].edges.append((edge, rows.edges[to_id], rows.last_time))
    for id_ in tried.old_objects:
        intents[slot_of_id(id_)].objects.append((id_, tried.objects[id_]))
    for edge, expires_ms in tried.new_removals.items():
        intents[edge.slot].removals.append((edge, tried.removals[edge], expires_ms))
    for intent in intents.values():
        intent.leave_out_repeated_data()


def _by_edge(decision: Decision) -> Primaries:
    return {edge: (row, is_retimed) for edge, row, is_retimed in decision.primaries}
