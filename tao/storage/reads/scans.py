"""Reading all edges or objects of a type, a span of slots at a time."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, Select, select, text

from tao.messages.peer import SlotScanReply, SlotScanRequest, StoredObject
from tao.model.keys import list_key
from tao.model.packed import EDGE_WIRE_BYTES
from tao.storage.reads.conversions import to_graph_object
from tao.storage.rows import edges, objects
from tao.storage.rows.fences import Fenced, FenceOwner, all_admit
from tao.storage.statements import sql
from tao.storage.statements.steps import perform
from tao.storage.statements.tables import EDGE_ORDER_INDEX, OBJECT_TYPE_INDEX, edge, graph_object

_EDGE_KEY = (edge.c.slot, edge.c.from_id, edge.c.time_ms, edge.c.seq, edge.c.to_id)
_EDGE_KEY_SEQ = 3
_OBJECT_KEY = (graph_object.c.slot, graph_object.c.id)
# The most that each takes on the wire, beside an object's fields as they are stored.
_OBJECT_BYTES = 64
_FIELD_BYTES = 16


def scan(
    connection: Connection, request: SlotScanRequest, owner: FenceOwner, max_bytes: int
) -> SlotScanReply:
    """The reply takes at most `max_bytes` on the wire, or has one item."""
    span = request.span.first_slot, request.span.last_slot, owner
    if not perform(connection, all_admit(connection.dialect, [span])):
        raise Fenced(request.span.first_slot, None)
    return (_scan_objects if request.objects else _scan_edges)(connection, request, max_bytes)


def _scan_edges(connection: Connection, request: SlotScanRequest, budget: int) -> SlotScanReply:
    of_type = (
        select(*_EDGE_KEY, *edges.ROW_COLUMNS)
        .with_hint(edge, f"FORCE INDEX ({EDGE_ORDER_INDEX})", "mysql")
        .where(edge.c.assoc_type == request.scan_type)
    )
    # The index keeps hidden edges apart, and they must keep their places among the others.
    found = [
        tuple(row)
        for hidden in (False, True)
        for row in _first_rows(connection, of_type.where(edge.c.hidden == hidden), _EDGE_KEY, request)
    ]
    found = sorted(found, key=lambda row: row[: len(_EDGE_KEY)])[: request.limit]
    reply = SlotScanReply([], [])
    for from_id, of_list in groupby(found, key=lambda row: row[1]):
        key = list_key(request.scan_type, from_id)
        rows = [edges.to_row(row[len(_EDGE_KEY) :]) for row in of_list]
        loaded = perform(
            connection, edges.load_large_data(connection.dialect, [(key, row) for row in rows], budget)
        )
        for row in loaded:
            budget -= EDGE_WIRE_BYTES + len(row.data or b"")
            if budget >= 0 or not reply.edges:
                reply.edges.append(row.as_edge(request.scan_type, from_id))
        if budget <= 0 or len(loaded) < len(rows):
            break
    if len(reply.edges) < len(found) or len(found) == request.limit:
        reply.after = list(found[len(reply.edges) - 1][: len(_EDGE_KEY)])
    if request.for_feed:
        reply.seqs = [row[_EDGE_KEY_SEQ] for row in found[: len(reply.edges)]]
    return reply


def _scan_objects(connection: Connection, request: SlotScanRequest, budget: int) -> SlotScanReply:
    of_type = (
        select(*_OBJECT_KEY)
        .with_hint(graph_object, f"FORCE INDEX ({OBJECT_TYPE_INDEX})", "mysql")
        .where(graph_object.c.object_type == request.scan_type)
    )
    keys = _first_rows(connection, of_type, _OBJECT_KEY, request)
    rows = objects.read_objects(connection, [object_id for _slot, object_id in keys], budget)
    now_ms = connection.execute(select(sql.NowMs())).scalar_one()
    reply = SlotScanReply([], [])
    for key in keys:
        row = rows[key[1]]
        if row.fields is None or budget <= 0:
            return reply
        if row.is_alive(now_ms):
            stored = StoredObject(row.object_type, row.created_at, row.fields, row.expires_at)
            found = to_graph_object(row.id, row.version, stored)
            budget -= _OBJECT_BYTES + len(row.fields) + _FIELD_BYTES * len(found.fields)
            if budget < 0 and reply.objects:
                return reply
            reply.objects.append(found)
        reply.after = list(key)
    if len(keys) < request.limit:
        reply.after = None
    return reply


def _first_rows(
    connection: Connection, statement: Select[*tuple[Any, ...]], key: Sequence[Any], request: SlotScanRequest
) -> list[Any]:
    """The type comes after the slot in every index, so the slots are listed and not given as a range."""
    slots = list(range(request.span.first_slot, request.span.last_slot + 1))
    rows: list[Any] = []
    if request.after is not None:
        rest = sql.beyond(connection, key[1:], request.after[1:], descending=False)
        in_slot = statement.where(key[0] == slots.pop(0), rest).order_by(*key[1:])
        rows += connection.execute(in_slot.limit(request.limit))
    if slots and len(rows) < request.limit:
        listed = text(f"{key[0].name} IN ({sql.integers(slots)})")  # Binding them costs more than the query.
        rows += connection.execute(statement.where(listed).order_by(*key).limit(request.limit - len(rows)))
    return rows
