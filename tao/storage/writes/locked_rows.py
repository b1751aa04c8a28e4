"""Locking and reading all that a batch of writes concerns, with one statement."""

from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

from sqlalchemy import Dialect

from tao.model.inverses import EdgeKey
from tao.model.keys import list_key
from tao.model.packed import Row
from tao.storage.rows import key_joins
from tao.storage.rows.edges import Head
from tao.storage.rows.fences import Fence, ReadOnlyServer
from tao.storage.rows.key_joins import Key, KeyJoin
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements.steps import Steps

_COLUMNS = (
    "f.generation,f.epoch,f.state,f.last_sequence,f.last_edge_number,l.edge_count,l.version,l.last_time,"
    f"{key_joins.EDGE_COLUMNS},{key_joins.OBJECT_COLUMNS},length(o.data),{{now_us}},{{read_only}}"
)
_JOINS = (key_joins.FENCE, key_joins.LIST, key_joins.EDGE, key_joins.OBJECT)
_SELECT = KeyJoin(_COLUMNS, _JOINS, lock=True)
_SELECT_WITH_OUTBOX = KeyJoin(f"{_COLUMNS},x.version", (*_JOINS, key_joins.OUTBOX), lock=True)
_LIST_AT, _EDGE_AT, _OBJECT_AT, _NOW_AT, _READ_ONLY_AT, _OUTBOX_AT = 6, 9, 17, 23, 24, 25


class ClockReading(NamedTuple):
    now_s: float  # By the database's clock, at some moment between these two of time.monotonic().
    asked_at: float
    answered_at: float


@dataclass(slots=True)
class Stored:
    """The rows that a batch concerns. One that is left out does not exist."""

    now_ms: int  # By the database's clock.
    fences: dict[int, Fence] = field(default_factory=dict)
    heads: dict[bytes, Head] = field(default_factory=dict)
    rows: dict[bytes, dict[int, Row]] = field(default_factory=dict)
    objects: dict[int, ObjectRow] = field(default_factory=dict)
    in_outbox: set[EdgeKey] = field(default_factory=set)


def lock_rows(dialect: Dialect, keys: list[Key], *, with_outbox: bool) -> Steps[tuple[Stored, ClockReading]]:
    """Without large data. Each key names a list, an edge or an object, and there is at least one."""
    statement = (_SELECT_WITH_OUTBOX if with_outbox else _SELECT).of(dialect, keys)
    asked_at = monotonic()
    [found] = yield statement
    if found[0][_READ_ONLY_AT]:
        raise ReadOnlyServer("the database is read-only")
    now_us = found[0][_NOW_AT]
    stored, clock = Stored(now_us // 1000), ClockReading(now_us / 1e6, asked_at, monotonic())
    for row in found:
        key = keys[row[0] - 1]
        if key.slot not in stored.fences and row[1] is not None:
            stored.fences[key.slot] = Fence(key.slot, row[1], row[2], row[3], 0, row[4], row[5])
        if key.object_id is not None:
            if row[_OBJECT_AT] is not None:
                stored.objects[key.object_id] = ObjectRow(key.object_id, *row[_OBJECT_AT:_NOW_AT])
            continue
        assert key.assoc_type is not None and key.from_id is not None
        of_list = list_key(key.assoc_type, key.from_id)
        if of_list not in stored.rows:
            stored.rows[of_list] = {}
            if row[_LIST_AT] is not None:
                stored.heads[of_list] = Head(*row[_LIST_AT:_EDGE_AT])
        if key.to_id is None:
            continue
        if row[_EDGE_AT] is not None:
            stored.rows[of_list][key.to_id] = Row(*row[_EDGE_AT:_OBJECT_AT])
        if with_outbox and row[_OUTBOX_AT] is not None:
            stored.in_outbox.add(EdgeKey(key.assoc_type, key.from_id, key.to_id))
    return stored, clock
