"""Reading and writing objects."""

from collections.abc import Iterable
from typing import Any

import msgspec
from sqlalchemy import ClauseElement, Connection, Dialect, case, func, or_, select

from tao.model.slots import slot_of
from tao.storage.statements import sql
from tao.storage.statements.lookups import for_keys, select_by_key
from tao.storage.statements.steps import Steps, perform, select_groups
from tao.storage.statements.tables import graph_object

SMALL_FIELDS = 4096


class ObjectRow(msgspec.Struct, gc=False):
    id: int
    object_type: int
    created_at: int
    version: int
    expires_at: int | None
    fields: bytes | None  # None: not loaded, because the batch had used up its bytes.
    stored_size: int = 0  # Of the fields, when the row was read.

    def is_alive(self, now_ms: int) -> bool:
        return self.expires_at is None or now_ms < self.expires_at


_SIZE = func.length(graph_object.c.data)
_NUMBERS = sql.Joined(
    *(graph_object.c[name] for name in ("id", "object_type", "created_ms", "version")),
    case((graph_object.c.expires_ms.is_(None), 0), else_=1),
    func.coalesce(graph_object.c.expires_ms, 0),
    _SIZE,
)
_SMALL = case((_SIZE <= SMALL_FIELDS, graph_object.c.data))
_SELECT = select_by_key(graph_object, _NUMBERS, _SMALL)
_SELECT_FIELDS = select_by_key(graph_object, graph_object.c.id, graph_object.c.data)


def read_objects(connection: Connection, ids: Iterable[int], budget: int) -> dict[int, ObjectRow]:
    """Expired ones too. Large fields are loaded in the order of `ids` until they pass `budget` bytes."""
    ids = list(ids)
    found = to_objects(sql.run(connection, select_objects(connection.dialect, ids)))
    in_order = (found[each] for each in dict.fromkeys(ids) if each in found)
    perform(connection, load_large_fields(connection.dialect, in_order, budget))
    return found


def select_objects(dialect: Dialect, ids: Iterable[int]) -> list[str]:
    return _for_ids(dialect, _SELECT, ids)


def to_objects(found: Iterable[Any]) -> dict[int, ObjectRow]:
    """Without large fields."""
    rows = {}
    for numbers, fields in found:
        object_id, object_type, created_at, version, expires, expires_at, size = sql.split(numbers)
        rows[object_id] = ObjectRow(
            object_id, object_type, created_at, version, expires_at if expires else None, fields, size
        )
    return rows


def load_large_fields(dialect: Dialect, rows: Iterable[ObjectRow], budget: int) -> Steps[None]:
    large = {}
    for row in rows:
        if row.fields is None and budget > 0:
            budget -= row.stored_size
            large[row.id] = row
    [found] = yield from select_groups(_for_ids(dialect, _SELECT_FIELDS, large))
    for object_id, fields in found:
        large[object_id].fields = fields


def find_expired(connection: Connection, spans: Iterable[tuple[int, int]], limit: int) -> list[int]:
    # The + 0 keeps the planner on the expiry index, and off the primary key, where it would read all.
    within = or_(*((graph_object.c.slot + 0).between(first, last) for first, last in spans))
    statement = select(graph_object.c.id).where(graph_object.c.expires_ms <= sql.NowMs(), within).limit(limit)
    return list(connection.execute(statement).scalars())


def _for_ids(dialect: Dialect, statement: ClauseElement, ids: Iterable[int]) -> list[str]:
    return for_keys(dialect, statement, ("slot", "id"), [(slot_of(each), each) for each in ids])
