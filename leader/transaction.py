"""One batch of writes as one transaction, in two round trips: lock and read; then write and commit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from sqlalchemy import Dialect, Table

from leader.inverses.plan import Joining, PairPlan
from leader.object_plan import ObjectPlan
from tao.cache.packed import Row
from tao.inverses import EdgeKey, Inverses
from tao.keys import list_key, split_list_key
from tao.limits import KIB, Limits
from tao.slots import slot_of
from tao.storage import edges, move_log, objects, outbox, tables
from tao.storage.fences import Fence, FenceState, Token, select_fences_to_write, to_fences, write_fences
from tao.storage.objects import ObjectRow
from tao.storage.sql import locking_at_once
from tao.storage.steps import LONG_WORK, Last, Steps, select_groups
from tao.upstream import Write, keys_of_write, slot_of_write
from tao.wire.messages import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, WriteResult
from tao.wire.peer_messages import Change

# A batch with more is planned on a thread.
_WRITES_ON_THE_LOOP = 256
_BYTES_ON_THE_LOOP = 256 * KIB
_STORED_BYTES_ON_THE_LOOP = 32 * KIB
_FIELDS_MEASURED = 4000
_KEEP_FIELDS = (ObjectAction.PATCH, ObjectAction.INCREMENT)


@dataclass
class Outcome:
    results: list[WriteResult | None]  # None: refused, because the slot is not this leader's to write.
    changes: list[Change] = field(default_factory=list)
    sequences: dict[int, int] = field(default_factory=dict)
    refusing_fences: dict[int, Fence | None] = field(default_factory=dict)


def write_batch(
    dialect: Dialect,
    writes: Sequence[Write],
    tokens: Mapping[int, Token],
    corrections: Mapping[bytes, int],
    limits: Limits,
    inverses: Inverses,
) -> Steps[Outcome]:
    """`corrections` is what each list that is to be recounted was found to be off by."""
    if len(writes) > _WRITES_ON_THE_LOOP or sum(map(data_bytes, writes)) > _BYTES_ON_THE_LOOP:
        yield LONG_WORK
    slots = list(map(slot_of_write, writes))
    held = [write for write, slot in zip(writes, slots, strict=True) if slot in tokens]
    edge_writes = [write for write in held if isinstance(write, EdgeWrite)]
    object_writes = [write for write in held if isinstance(write, ObjectWrite)]
    wanted: dict[bytes, list[int]] = {}
    for each in edge_writes:
        for key in keys_of_write(each):
            wanted.setdefault(key, []).append(each.to_id)

    # Each statement sees the commits before it, so the rows are as they are with the fences locked.
    # With those held, only somebody's own SQL can hold a row, and the batch must not wait for that.
    fence_rows, head_rows, edge_rows, outbox_rows, found_objects = yield from select_groups(
        select_fences_to_write(dialect, tokens),
        locking_at_once(dialect, edges.select_heads(dialect, wanted)),
        locking_at_once(dialect, edges.select_rows(dialect, wanted)),
        outbox.select_versions(
            dialect, [EdgeKey.of(each) for each in edge_writes if isinstance(each, Joining)]
        ),
        locking_at_once(dialect, objects.select_objects(dialect, {each.id or 0 for each in object_writes})),
    )
    found, now_ms = to_fences(fence_rows)
    fences = {slot: fence for slot, fence in found.items() if fence.admits(tokens[slot])}
    sequences_before = {slot: fence.last_sequence for slot, fence in fences.items()}
    rows, object_rows = edges.to_rows(wanted, edge_rows), objects.to_objects(found_objects)
    yield from _load_moved_data(dialect, edge_writes, rows, limits.max_message)
    yield from _load_kept_fields(dialect, object_writes, object_rows, limits.max_message)

    heads, joined = edges.to_heads(head_rows), outbox.to_versions(outbox_rows)
    edge_plan = PairPlan(heads, rows, now_ms, corrections, inverses, joined)
    object_plan = ObjectPlan(object_rows, now_ms, limits.max_object_data)
    results: list[WriteResult | None] = []
    for write, slot in zip(writes, slots, strict=True):
        if (fence := fences.get(slot)) is None:
            results.append(None)
        elif isinstance(write, EdgeWrite):
            results.append(edge_plan.admit(write, fence))
        else:
            results.append(object_plan.apply(write, fence))

    statements = Last(edges.write_rows(dialect, edge_plan.changed_rows))
    statements += edges.write_heads(dialect, edge_plan.changed_heads)
    statements += objects.write_objects(dialect, object_plan.changed_rows)
    statements += outbox.write_versions(dialect, edge_plan.outbox)
    if moving := {slot: fence for slot, fence in fences.items() if fence.state == FenceState.LOGGING}:
        written = _written_keys(edge_plan, object_plan)
        statements += move_log.write_keys(
            dialect,
            ((table, key, moving[key[0]].last_sequence) for table, key in written if key[0] in moving),
        )
    statements += write_fences(
        dialect, [fence for slot, fence in fences.items() if fence.last_sequence > sequences_before[slot]]
    )
    outcome = Outcome(
        results,
        edge_plan.changes() + object_plan.changes(),
        {slot: fence.last_sequence for slot, fence in fences.items()},
        {slot: found.get(slot) for slot in tokens if slot not in fences},
    )
    yield statements
    return outcome


def data_bytes(write: Write) -> int:
    """About how much memory its data takes."""
    if isinstance(write, EdgeWrite):
        return len(write.data or b"")
    fields = write.fields or {}
    some = islice(fields.items(), _FIELDS_MEASURED)  # Among more, the number is what counts.
    count = len(fields) + len(write.remove_fields or ())
    return 100 * count + sum(len(name) + len(value.text or value.blob or "") for name, value in some)


def _written_keys(edge_plan: PairPlan, object_plan: ObjectPlan) -> Iterator[tuple[Table, tuple[int, ...]]]:
    for key in edge_plan.changed_heads:
        assoc_type, from_id = split_list_key(key)
        of_list = (slot_of(from_id), assoc_type, from_id)
        yield tables.edge_list, of_list
        yield from ((tables.edge, (*of_list, to_id)) for to_id in edge_plan.changed_rows.get(key, ()))
    yield from ((tables.outbox, edge.row_key) for edge in edge_plan.outbox)
    yield from ((tables.graph_object, (slot_of(each), each)) for each in object_plan.changed_rows)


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
    kept = [rows[write.id] for write in writes if write.action in _KEEP_FIELDS and write.id in rows]
    if sum(row.stored_size for row in kept) > _STORED_BYTES_ON_THE_LOOP:
        yield LONG_WORK
    yield from objects.load_large_fields(dialect, {row.id: row for row in kept}.values(), budget)
