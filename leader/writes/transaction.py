"""One batch of writes as one transaction.

It takes two round trips: lock and read; then write and commit. If the leader can guess the rows, the second
goes alone, and checks the guess.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

from sqlalchemy import Dialect, Table

from leader.writes.atomic import results_if_refused
from leader.writes.object_plan import ObjectPlan
from leader.writes.pair_plan import Joining, PairPlan, partner_of
from tao.messages.peer import Change
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, WriteResult
from tao.model.inverses import EdgeKey, Inverses
from tao.model.keys import id_of, is_object_key, list_key, slot_of_key, split_list_key
from tao.model.limits import KIB, Limits
from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.model.types.namespaces import Namespaces
from tao.model.writes import Write, keys_of_write, slot_of_write
from tao.storage.moves import move_log
from tao.storage.rows import edges, objects, outbox
from tao.storage.rows.edges import Head
from tao.storage.rows.fences import Fence, FenceOwner, FenceState, write_counters
from tao.storage.rows.key_joins import Key
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import tables
from tao.storage.statements.steps import LONG_WORK, Last, Steps
from tao.storage.writes.locked_rows import ClockReading, Stored, lock_rows

# Of a full batch. Weight counts writes, and their data.
BATCH_WEIGHT = 256

_STORED_BYTES_ON_THE_LOOP = 32 * KIB
_KEEP_FIELDS = (ObjectAction.PATCH, ObjectAction.INCREMENT)


@dataclass(slots=True)
class Batch:
    writes: Sequence[Write]
    owners: Mapping[int, FenceOwner]  # Of the slots that it may use. There is at least one.
    limits: Limits
    inverses: Inverses
    map_version: int = 0
    # What each list that is to be recounted was found to be off by.
    corrections: Mapping[bytes, int] = field(default_factory=dict)
    weight: int = 0
    # The runs of `writes` that are applied whole or not at all, each as its start and its stop.
    atomic: Mapping[int, int] = field(default_factory=dict)
    namespaces: Namespaces = field(default_factory=Namespaces)

    @property
    def is_large(self) -> bool:
        """It is planned on a thread."""
        return self.weight > 2 * BATCH_WEIGHT

    def runs(self) -> list[range]:
        """The indexes of the writes, in the smallest parts into which the batch may be split."""
        runs, start = [], 0
        while start < len(self.writes):
            runs.append(range(start, start := self.atomic.get(start, start + 1)))
        return runs

    def partner_of(self, write: Write) -> EdgeKey | None:
        """The other direction of its edge, if the transaction reads that too."""
        partner = partner_of(self.inverses, write) if self.inverses else None
        return partner if partner is not None and partner.slot in self.owners else None


@dataclass(slots=True)
class Outcome:
    results: list[WriteResult | None]  # None: refused, because the slot is not this leader's to write.
    changes: list[Change] = field(default_factory=list)
    fences: dict[int, Fence] = field(default_factory=dict)  # As they were left.
    refusing_fences: dict[int, Fence | None] = field(default_factory=dict)
    clock: ClockReading | None = None


class BatchPlan:
    """What the writes do to the stored rows, which it changes in place."""

    def __init__(self, batch: Batch, stored: Stored, slots: Collection[int]) -> None:
        """`slots` are those whose fences were looked for."""
        owners = batch.owners
        fences = {slot: fence for slot, fence in stored.fences.items() if fence.admits(owners[slot])}
        sequences = [fence.last_sequence for fence in fences.values()]
        self.edges = PairPlan(
            stored.heads,
            stored.rows,
            stored.now_ms,
            batch.corrections,
            batch.inverses,
            stored.in_outbox,
            fences,
            batch.map_version,
        )
        self.objects = ObjectPlan(
            stored.objects, stored.now_ms, batch.limits.max_object_data, batch.namespaces
        )
        results: list[WriteResult | None] = []
        for index, write in enumerate(batch.writes):
            if index in batch.atomic:
                results += self._try(batch, stored, batch.writes[index : batch.atomic[index]]) or ()
            if index < len(results):
                continue
            if (fence := fences.get(slot_of_write(write))) is None:
                results.append(None)
            elif isinstance(write, EdgeWrite):
                results.append(self.edges.admit(write, fence))
            else:
                results.append(self.objects.apply(write, fence))
        self.changed_fences = [
            fence
            for fence, before in zip(fences.values(), sequences, strict=True)
            if fence.last_sequence > before
        ]
        self.outcome = Outcome(results, self.edges.changes() + self.objects.changes(), fences)
        if len(fences) < len(slots):
            self.outcome.refusing_fences = {
                slot: stored.fences.get(slot) for slot in slots if slot not in fences
            }

    def _try(self, batch: Batch, stored: Stored, writes: Sequence[Write]) -> list[WriteResult | None] | None:
        """Plans an atomic run on copies of its rows. Returns its results if it must not be applied."""
        self.edges.join_first(writes)
        copies = Stored(stored.now_ms, in_outbox=stored.in_outbox | self.edges.outbox.keys())
        keys = {key for write in writes for key in keys_of_write(write)}
        keys.update(partner.list_key for partner in map(batch.partner_of, writes) if partner)
        for key in keys:
            if (fence := stored.fences.get(slot_of_key(key))) is not None:
                copies.fences[fence.slot] = copy(fence)
            if key in stored.rows:
                copies.rows[key], copies.heads[key] = (
                    dict(stored.rows[key]),
                    copy(stored.heads.get(key, Head())),
                )
            elif is_object_key(key) and (row := self.objects.stored(id_of(key))) is not None:
                copies.objects[row.id] = row
        trial = BatchPlan(replace(batch, writes=writes, atomic={}), copies, ())
        return results_if_refused(trial.outcome.results, lambda index: _id_and_version(stored, writes[index]))


def _id_and_version(stored: Stored, write: Write) -> tuple[int, int]:
    if isinstance(write, EdgeWrite):
        edge = stored.rows[list_key(write.assoc_type, write.from_id)].get(write.to_id)
        return (0, 0) if edge is None else (edge.id, edge.version)
    row = stored.objects.get(write.id or 0)
    return (row.id, row.version) if row is not None and row.is_alive(stored.now_ms) else (0, 0)


def read_and_write(dialect: Dialect, batch: Batch) -> Steps[Outcome]:
    if batch.is_large:
        yield LONG_WORK
    keys: dict[Key, None] = {}
    moves: list[EdgeWrite] = []
    edits: list[ObjectWrite] = []
    is_joining = False
    for write in batch.writes:
        if (slot := slot_of_write(write)) not in batch.owners:
            continue
        if isinstance(write, ObjectWrite):
            keys[Key(slot, object_id=write.id)] = None
            if write.action in _KEEP_FIELDS:
                edits.append(write)
            continue
        keys[Key(slot, write.assoc_type, write.from_id, write.to_id)] = None
        if (partner := batch.partner_of(write)) is not None:
            keys[Key(*partner.row_key)] = None
        is_joining = is_joining or isinstance(write, Joining)
        if write.new_type is not None:
            keys[Key(slot, write.new_type, write.from_id, write.to_id)] = None
            moves.append(write)
    if not keys:
        return Outcome([None] * len(batch.writes))
    stored, clock = yield from lock_rows(dialect, list(keys), with_outbox=is_joining)
    if moves:
        yield from _load_moved_data(dialect, moves, stored.rows, batch.limits.max_message)
    if edits:
        yield from _load_kept_fields(dialect, edits, stored.objects, batch.limits.max_message)
    plan = BatchPlan(batch, stored, {key.slot for key in keys})
    plan.outcome.clock = clock
    yield _statements(dialect, plan, edges.write_rows(dialect, plan.edges.changed_rows))
    return plan.outcome


def add_new_edges(dialect: Dialect, batch: Batch) -> Steps[Outcome]:
    """For a batch that only adds edges. It reads their lists alone, and fails if one of them exists."""
    if batch.is_large:
        yield LONG_WORK
    lists = set()
    for write in batch.writes:
        assert isinstance(write, EdgeWrite)
        lists.add((write.assoc_type, write.from_id))
        if (partner := batch.partner_of(write)) is not None:
            lists.add((partner.assoc_type, partner.from_id))
    keys = [Key(*each) for each in sorted([(slot_of(id_), type_, id_) for type_, id_ in lists])]
    if not (keys := [key for key in keys if key.slot in batch.owners]):
        return Outcome([None] * len(batch.writes))
    stored, clock = yield from lock_rows(dialect, keys, with_outbox=False)
    plan = BatchPlan(batch, stored, {key.slot for key in keys})
    plan.outcome.clock = clock
    yield _statements(dialect, plan, edges.insert_rows(dialect, plan.edges.changed_rows))
    return plan.outcome


def _statements(dialect: Dialect, plan: BatchPlan, for_edges: list[str]) -> Last:
    statements = Last(for_edges)
    if heads := plan.edges.changed_heads:
        statements += edges.write_heads(dialect, heads)
    if changed := plan.objects.changed_rows:
        statements += objects.write_objects(dialect, changed)
    if plan.edges.outbox:
        statements += outbox.write_versions(dialect, plan.edges.outbox)
    if moving := {each.slot: each for each in plan.changed_fences if each.state == FenceState.LOGGING}:
        written = (each for each in _written_keys(plan) if each[1][0] in moving)
        statements += move_log.write_keys(
            dialect, ((table, key, moving[key[0]].last_sequence) for table, key in written)
        )
    statements += write_counters(dialect, plan.changed_fences)
    return statements


def _written_keys(plan: BatchPlan) -> Iterator[tuple[Table, tuple[int, ...]]]:
    for key in plan.edges.changed_heads:
        assoc_type, from_id = split_list_key(key)
        of_list = (slot_of(from_id), assoc_type, from_id)
        yield tables.edge_list, of_list
        yield from ((tables.edge, (*of_list, to_id)) for to_id in plan.edges.changed_rows.get(key, ()))
    yield from ((tables.outbox, edge.row_key) for edge in plan.edges.outbox)
    yield from ((tables.graph_object, (slot_of(each), each)) for each in plan.objects.changed_rows)


def _load_moved_data(
    dialect: Dialect, writes: Sequence[EdgeWrite], rows: dict[bytes, dict[int, Row]], budget: int
) -> Steps[None]:
    """Only an edge that changes type has its data written again, and so needs it loaded."""
    large = {}
    for write in writes:
        if write.action == EdgeAction.CHANGE_TYPE:
            key = list_key(write.assoc_type, write.from_id)
            if (row := rows[key].get(write.to_id)) is not None and row.data is None:
                large[key, row.to_id] = key, row
    if large:
        yield LONG_WORK
        loaded = yield from edges.load_large_data(dialect, list(large.values()), budget)
        for (key, to_id), row in zip(large, loaded, strict=False):
            rows[key][to_id] = row


def _load_kept_fields(
    dialect: Dialect, writes: Sequence[ObjectWrite], rows: dict[int, ObjectRow], budget: int
) -> Steps[None]:
    """Of the objects whose writes keep some of their fields."""
    kept = {write.id: rows[write.id] for write in writes if write.id in rows}.values()
    if sum(row.stored_size for row in kept) > _STORED_BYTES_ON_THE_LOOP:
        yield LONG_WORK
    yield from objects.load_large_fields(dialect, kept, budget)
