"""One batch of writes as one transaction: lock and check the fences, read, plan, write."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection, Table

from leader.inverses.plan import Joining, PairPlan
from leader.object_plan import ObjectPlan
from tao.cache.packed import Row
from tao.inverses import EdgeKey, Inverses
from tao.keys import list_key, split_list_key
from tao.limits import Limits
from tao.slots import slot_of
from tao.storage import edges, move_log, objects, outbox, tables
from tao.storage.fences import Fence, FenceState, Token, read_fences, save_fences
from tao.upstream import Write, keys_of_write, slot_of_write
from tao.wire.messages import EdgeAction, EdgeWrite, ObjectWrite, WriteResult
from tao.wire.peer_messages import Change


@dataclass
class Outcome:
    results: list[WriteResult | None]  # None: refused, because the slot is not this leader's to write.
    changes: list[Change] = field(default_factory=list)
    sequences: dict[int, int] = field(default_factory=dict)
    refusing_fences: dict[int, Fence | None] = field(default_factory=dict)


def write_batch(
    connection: Connection,
    writes: Sequence[Write],
    tokens: Mapping[int, Token],
    corrections: Mapping[bytes, int],
    limits: Limits,
    inverses: Inverses,
) -> Outcome:
    """`corrections` is what each list that is to be recounted was found to be off by."""
    found, now_ms = read_fences(connection, tokens, lock=True)
    fences = {slot: fence for slot, fence in found.items() if fence.admits(tokens[slot])}
    sequences_before = {slot: fence.last_sequence for slot, fence in fences.items()}
    fenced = [(write, fences.get(slot_of_write(write))) for write in writes]

    edge_writes = [write for write, fence in fenced if fence and isinstance(write, EdgeWrite)]
    object_ids = [write.id or 0 for write, fence in fenced if fence and isinstance(write, ObjectWrite)]
    rows = _read_edges(connection, edge_writes, limits.max_message)
    joined = outbox.read_versions(
        connection, [EdgeKey.of(each) for each in edge_writes if isinstance(each, Joining)]
    )
    edge_plan = PairPlan(edges.read_heads(connection, rows), rows, now_ms, corrections, inverses, joined)
    object_rows = objects.read_objects(connection, dict.fromkeys(object_ids), limits.max_message)
    object_plan = ObjectPlan(object_rows, now_ms, limits.max_object_data)

    results: list[WriteResult | None] = []
    for write, fence in fenced:
        if fence is None:
            results.append(None)
        elif isinstance(write, EdgeWrite):
            results.append(edge_plan.admit(write, fence))
        else:
            results.append(object_plan.apply(write, fence))

    edges.save_rows(connection, edge_plan.changed_rows)
    edges.save_heads(connection, edge_plan.changed_heads)
    objects.save_objects(connection, object_plan.changed_rows)
    outbox.add(connection, edge_plan.outbox)
    if moving := {slot: fence for slot, fence in fences.items() if fence.state == FenceState.LOGGING}:
        written = _written_keys(edge_plan, object_plan)
        move_log.log_keys(
            connection,
            ((table, key, moving[key[0]].last_sequence) for table, key in written if key[0] in moving),
        )
    save_fences(
        connection, [fence for slot, fence in fences.items() if fence.last_sequence > sequences_before[slot]]
    )
    return Outcome(
        results,
        edge_plan.changes() + object_plan.changes(),
        {slot: fence.last_sequence for slot, fence in fences.items()},
        {slot: found.get(slot) for slot in tokens if slot not in fences},
    )


def _written_keys(edge_plan: PairPlan, object_plan: ObjectPlan) -> Iterator[tuple[Table, tuple[int, ...]]]:
    for key in edge_plan.changed_heads:
        assoc_type, from_id = split_list_key(key)
        of_list = (slot_of(from_id), assoc_type, from_id)
        yield tables.edge_list, of_list
        yield from ((tables.edge, (*of_list, to_id)) for to_id in edge_plan.changed_rows.get(key, ()))
    yield from ((tables.outbox, edge.row_key) for edge in edge_plan.outbox)
    yield from ((tables.graph_object, (slot_of(each), each)) for each in object_plan.changed_rows)


def _read_edges(
    connection: Connection, writes: Sequence[EdgeWrite], budget: int
) -> dict[bytes, dict[int, Row]]:
    wanted: dict[bytes, list[int]] = {}
    for write in writes:
        for key in keys_of_write(write):
            wanted.setdefault(key, []).append(write.to_id)
    rows = edges.read_rows(connection, wanted)
    # Only an edge that changes type has its data written again, and so needs it loaded.
    for write in writes:
        if write.action == EdgeAction.CHANGE_TYPE and budget > 0:
            key = list_key(write.assoc_type, write.from_id)
            if (row := rows[key].get(write.to_id)) is not None:
                rows[key][row.to_id] = row = edges.with_large_data(connection, key, [row], budget)[0]
                budget -= len(row.data or b"")
    return rows
