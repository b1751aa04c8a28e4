"""Answering the usual misses, which ask for an object, a count or a short list, with one statement."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

from sqlalchemy import Dialect

from tao.messages.peer import Fetch, Snapshot, StoredObject
from tao.model import packed
from tao.model.errors import TaoError
from tao.model.keys import OBJECTS, split_key
from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.storage.rows import key_joins
from tao.storage.rows.fences import Fence, Fenced, FenceOwner
from tao.storage.rows.key_joins import Key, KeyJoin
from tao.storage.statements.steps import LONG_WORK, Steps

Owners = (
    Mapping[int, FenceOwner] | None
)  # With none, any leader's fence will do, so long as the rows are here.

_SHORT_LIST = 100
_ROWS_ON_THE_LOOP = 1000
_SELECT = KeyJoin(
    "f.generation,f.epoch,f.state,f.last_sequence,l.edge_count,l.version,"
    f"{key_joins.EDGE_COLUMNS},{key_joins.OBJECT_COLUMNS},{{now_us}}",
    (key_joins.FENCE, key_joins.LIST, key_joins.SHORT_LIST, key_joins.OBJECT),
    has_limit=True,
)
_EDGE_AT, _OBJECT_AT = 7, 15
_place = attrgetter("time", "seq", "to_id")


def read_short(
    dialect: Dialect, fetches: Sequence[Fetch], owners: Owners
) -> Steps[list[Snapshot | TaoError | None]]:
    """None for a fetch that asks for more, or whose list or object proves large."""
    results: list[Snapshot | TaoError | None] = [None] * len(fetches)
    keys, indexes = [], []
    for index, fetch in enumerate(fetches):
        space, id_ = split_key(fetch.key)
        if space == OBJECTS:
            keys.append(Key(slot_of(id_), object_id=id_))
        elif fetch.prefix <= _SHORT_LIST and fetch.page is None and not fetch.to_ids:
            keys.append(Key(slot_of(id_), space, id_, most=fetch.prefix))
        else:
            continue
        indexes.append(index)
    if not keys:
        return results
    # After an edit by hand, a list can be far longer than its count.
    too_many = sum([key.most or 1 for key in keys]) + 1
    [found] = yield _SELECT.of(dialect, keys, too_many)
    if len(found) == too_many:
        return results
    if len(found) > _ROWS_ON_THE_LOOP:
        yield LONG_WORK
    by_key: list[list[Any]] = [[] for _ in keys]
    for row in found:
        by_key[row[0] - 1].append(row)
    for index, key, rows in zip(indexes, keys, by_key, strict=True):
        results[index] = _snapshot(key, rows, owners)
    return results


def _snapshot(key: Key, rows: list[Any], owners: Owners) -> Snapshot | TaoError | None:
    _, generation, epoch, state, as_of, count, version = rows[0][:_EDGE_AT]
    fence = None if generation is None else Fence(key.slot, generation, epoch, state, 0, as_of, 0)
    if fence is None or not fence.admits(fence.owner if owners is None else owners[key.slot]):
        return Fenced(key.slot, fence)
    if key.object_id is not None:
        return _of_object(as_of, *rows[0][_OBJECT_AT:])
    if not version or not count or not key.most:
        return Snapshot(version or 0, as_of, count or 0)
    if len(rows) != count or rows[0][_EDGE_AT] is None:
        return None
    edges = [Row(*row[_EDGE_AT:_OBJECT_AT]) for row in rows]
    edges.sort(key=_place, reverse=True)
    return Snapshot(version, as_of, count, packed.pack(edges))


def _of_object(
    as_of: int,
    object_type: int | None,
    created_at: int,
    version: int,
    expires_at: int | None,
    fields: bytes | None,
    now_us: int,
) -> Snapshot | None:
    life_ms = None if expires_at is None else expires_at - now_us // 1000
    if object_type is None or (life_ms is not None and life_ms <= 0):
        return Snapshot(0, as_of)
    if fields is None:
        return None
    stored = StoredObject(object_type, created_at, fields, expires_at)
    return Snapshot(version, as_of, stored_object=stored, life_ms=life_ms)
