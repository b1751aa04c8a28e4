"""Converts stored rows to the objects that callers see."""

from tao.messages.peer import StoredObject
from tao.messages.public import GraphObject
from tao.model.values import to_values, unpack_fields


def to_graph_object(object_id: int, version: int, stored: StoredObject) -> GraphObject:
    fields = to_values(unpack_fields(stored.fields))
    return GraphObject(object_id, stored.object_type, stored.created_at, version, fields, stored.expires_at)
