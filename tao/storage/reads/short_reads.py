"""Answering the usual misses, which ask for an object, a count or a short list, with one statement.

A walk asks for the first few edges of many lists of any length. Those share a statement too.
"""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeAlias

from sqlalchemy import Dialect

from tao.messages.peer import Fetch, Snapshot, StoredObject
from tao.model.errors import TaoError
from tao.model.keys import OBJECTS, id_of, slot_of_id, space_of
from tao.model.packed import Row, pack
from tao.storage.rows import key_joins
from tao.storage.rows.fences import Fence, Fenced, FenceOwner
from tao.storage.rows.key_joins import Key, KeyJoin
from tao.storage.statements.steps import LONG_WORK, Rows, Steps

# With None, any leader's fence will do, so long as the rows are in this database.
Owners: TypeAlias = "Mapping[int, FenceOwner] | None"

_SHORT_LIST = 100
_ROWS_ON_THE_LOOP = 1000
_HEAD_COLUMNS = "f.generation,f.epoch,f.state,f.last_sequence,l.edge_count,l.version"
_SELECT = KeyJoin(
    f"{_HEAD_COLUMNS},{key_joins.EDGE_COLUMNS},{key_joins.OBJECT_COLUMNS},{{now_us}}",
    (key_joins.FENCE, key_joins.LIST, key_joins.SHORT_LIST, key_joins.OBJECT),
    has_limit=True,
)
_FEW_EDGES = 16
_SELECT_NEWEST = KeyJoin(
    f"{_HEAD_COLUMNS},{key_joins.EDGE_COLUMNS}", (key_joins.FENCE, key_joins.LIST, key_joins.NEWEST_EDGES)
)
_EDGE_AT, _OBJECT_AT = 7, 15
_place = attrgetter("time", "seq", "to_id")


def read_short(
    dialect: Dialect, fetches: Sequence[Fetch], owners: Owners
) -> Steps[list[Snapshot | TaoError | None]]:
    """None for a fetch that asks for more, or whose list or object proves large."""
    results: list[Snapshot | TaoError | None] = [None] * len(fetches)
    indexes: list[int] = []
    keys = _keys_of(list(fetches), indexes)
    if few := _take_few_edges(keys, indexes) if key_joins.can_join_newest_edges(dialect) else None:
        newest, their_indexes = [key for key, _ in few], [index for _, index in few]
        [found] = yield _SELECT_NEWEST.of(dialect, newest, max([key.most or 0 for key in newest]))
        if len(found) > _ROWS_ON_THE_LOOP:
            yield LONG_WORK
        _take_rows(found, newest, their_indexes, owners, results, True)
    if not keys:
        return results
    # After an edit by hand, a list can be far longer than its count.
    too_many = sum([key.most or 1 for key in keys]) + 1
    [found] = yield _SELECT.of(dialect, keys, too_many)
    if len(found) == too_many:
        return results
    if len(found) > _ROWS_ON_THE_LOOP:
        yield LONG_WORK
    _take_rows(found, keys, indexes, owners, results, False)
    return results


def _take_few_edges(keys: list[Key], indexes: list[int]) -> list[tuple[Key, int]]:
    """Removes the keys that want so few edges that their lists are likely to have more."""
    few, kept = [], 0
    for place in range(len(keys)):
        key = keys[place]
        if key.most and key.most <= _FEW_EDGES:
            few.append((key, indexes[place]))
        else:
            keys[kept], indexes[kept] = key, indexes[place]
            kept += 1
    del keys[kept:], indexes[kept:]
    return few


def _keys_of(fetches: list[Fetch], indexes: list[int]) -> list[Key]:
    """Returns the keys of the short fetches, and adds each such fetch's index to `indexes`."""
    keys = []
    for index, fetch in enumerate(fetches):
        space, id_ = space_of(fetch.key), id_of(fetch.key)
        if space == OBJECTS:
            keys.append(Key(slot_of_id(id_), None, None, None, None, id_))
        elif fetch.prefix <= _SHORT_LIST and fetch.page is None and not fetch.to_ids:
            keys.append(Key(slot_of_id(id_), space, id_, None, fetch.prefix))
        else:
            continue
        indexes.append(index)
    return keys


def _take_rows(
    found: Rows, keys: list[Key], indexes: list[int], owners: Owners, results: list[Any], are_newest: bool
) -> None:
    by_key: list[list[Any]] = [[] for _ in keys]
    for columns in found:
        row = tuple(columns)
        rows = by_key[row[0] - 1]
        rows.append(row)
    for place, key in enumerate(keys):
        results[indexes[place]] = _snapshot(key, by_key[place], owners, are_newest)


def _snapshot(key: Key, rows: list[Any], owners: Owners, are_newest: bool) -> Snapshot | TaoError | None:
    """Unless they `are_newest`, the rows are the whole list, or none of it."""
    row = rows[0]
    generation, epoch, state, as_of, count, version = row[1], row[2], row[3], row[4], row[5], row[6]
    if generation is None:
        return Fenced(key.slot, None)
    if state or (owners is not None and owners[key.slot] != (generation, epoch)):
        fence = Fence(key.slot, generation, epoch, state, 0, as_of, 0)
        if not fence.admits(fence.owner if owners is None else owners[key.slot]):
            return Fenced(key.slot, fence)
    if key.object_id is not None:
        return _of_object(as_of, *row[_OBJECT_AT:])
    if not version or not count or not key.most:
        return Snapshot(version or 0, as_of, count or 0)
    is_as_counted = min(count, key.most) <= len(rows) <= count if are_newest else len(rows) == count
    if not is_as_counted or row[_EDGE_AT] is None:
        return None
    edges = []
    for row in rows:
        edges.append(Row(*row[_EDGE_AT:_OBJECT_AT]))
    if len(edges) > 1:
        edges.sort(key=_place, reverse=True)
    return Snapshot(version, as_of, count, pack(edges[: key.most], True))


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
