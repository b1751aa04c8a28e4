"""Converts stored rows to the edges and objects that callers see."""

from tao.messages.peer import StoredObject
from tao.messages.public import Edge, GraphObject
from tao.model.packed import Row
from tao.model.values import to_values, unpack_fields


def to_edge(assoc_type: int, from_id: int, row: Row) -> Edge:
    assert row.data is not None, "whole edges are read with their data"
    return Edge(assoc_type, from_id, row.to_id, row.id, row.time, row.rank, row.version, row.hidden, row.data)


def to_graph_object(object_id: int, version: int, stored: StoredObject) -> GraphObject:
    fields = to_values(unpack_fields(stored.fields))
    return GraphObject(object_id, stored.object_type, stored.created_at, version, fields, stored.expires_at)
