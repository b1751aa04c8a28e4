"""Reading and writing objects."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from sqlalchemy import ClauseElement, Connection, case, delete, func, or_, select

from tao.slots import slot_of
from tao.storage import sql
from tao.storage.lookups import select_by_key, with_keys
from tao.storage.tables import graph_object

_SMALL_FIELDS = 4096


class ObjectRow(msgspec.Struct, gc=False):
    id: int
    object_type: int
    created_at: int
    version: int
    expires_at: int | None
    fields: bytes | None  # None: not loaded, because the batch had used up its bytes.

    def is_alive(self, now_ms: int) -> bool:
        return self.expires_at is None or now_ms < self.expires_at


_SIZE = func.length(graph_object.c.data)
_NUMBERS = sql.Joined(
    *(graph_object.c[name] for name in ("id", "object_type", "created_ms", "version")), _SIZE
)
_SMALL = case((_SIZE <= _SMALL_FIELDS, graph_object.c.data))
_SELECT = select_by_key(graph_object, _NUMBERS, graph_object.c.expires_ms, _SMALL)
_SELECT_FIELDS = select_by_key(graph_object, graph_object.c.id, graph_object.c.data)
_DELETE = delete(graph_object)


def read_objects(connection: Connection, ids: Iterable[int], budget: int) -> dict[int, ObjectRow]:
    """Expired ones too. Large fields are loaded in the order of `ids` until they pass `budget` bytes."""
    ids = list(ids)
    found, sizes = {}, {}
    for numbers, expires_at, fields in _with_ids(connection, _SELECT, ids):
        object_id, object_type, created_at, version, size = sql.split(numbers)
        found[object_id] = ObjectRow(object_id, object_type, created_at, version, expires_at, fields)
        if fields is None:
            sizes[object_id] = size
    large = []
    for object_id in ids:
        if object_id in sizes and budget > 0:
            budget -= sizes.pop(object_id)
            large.append(object_id)
    for object_id, fields in _with_ids(connection, _SELECT_FIELDS, large):
        found[object_id].fields = fields
    return found


def save_objects(connection: Connection, changed: Mapping[int, ObjectRow | None]) -> None:
    """None deletes an object."""
    _with_ids(connection, _DELETE, [object_id for object_id, row in changed.items() if row is None])
    rows = [(slot_of(row.id), *msgspec.structs.astuple(row)) for row in changed.values() if row is not None]
    sql.upsert(connection, graph_object, rows)


def find_expired(connection: Connection, spans: Iterable[tuple[int, int]], limit: int) -> list[int]:
    # The + 0 keeps the planner on the expiry index, and off the primary key, where it would read all.
    within = or_(*((graph_object.c.slot + 0).between(first, last) for first, last in spans))
    statement = select(graph_object.c.id).where(graph_object.c.expires_ms <= sql.NowMs(), within).limit(limit)
    return list(connection.execute(statement).scalars())


def _with_ids(connection: Connection, statement: ClauseElement, ids: Iterable[int]) -> list[Any]:
    return with_keys(connection, statement, ("slot", "id"), [(slot_of(each), each) for each in ids])
