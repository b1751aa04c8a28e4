"""Reading and writing edges and their lists' rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace
from sqlalchemy import ClauseElement, Connection, Dialect, case, func, null, select, text

from tao.model.keys import list_key, split_list_key
from tao.model.packed import SMALL_DATA, Row
from tao.model.slots import slot_of
from tao.storage.statements import sql
from tao.storage.statements.lookups import for_keys, select_by_key
from tao.storage.statements.steps import Steps, select_groups
from tao.storage.statements.tables import edge, edge_list


class Head(msgspec.Struct, gc=False):
    """A list's own row. It outlives the last edge, so that its version never starts again."""

    count: int = 0
    version: int = 0
    last_time: int = 0  # The latest time that a leader gave an edge here.


_SMALL_DATA = case((func.length(edge.c.data) <= SMALL_DATA, edge.c.data))
_LIST_KEY = ("slot", "assoc_type", "from_id")
# In the order of Row's fields.
_NUMBERS = (
    edge.c.to_id,
    edge.c.time_ms,
    edge.c.seq,
    edge.c.id,
    edge.c.version,
    edge.c.edge_rank,
    edge.c.hidden,
)
ROW_COLUMNS = (sql.Joined(*_NUMBERS), _SMALL_DATA)
KEYED_ROW_COLUMNS = (sql.Joined(edge.c.assoc_type, edge.c.from_id, *_NUMBERS), _SMALL_DATA)
_EDGE_KEY = (edge.c.assoc_type, edge.c.from_id, edge.c.to_id)
_SELECT_HEADS = select_by_key(edge_list, sql.Joined(*list(edge_list.c)[1:]), null())
_SELECT_ROWS = select_by_key(edge, *KEYED_ROW_COLUMNS)
_SELECT_SIZES = select_by_key(edge, *_EDGE_KEY, func.length(edge.c.data))
_SELECT_DATA = select_by_key(edge, *_EDGE_KEY, edge.c.data)


def to_row(columns: Sequence[Any]) -> Row:
    to_id, time, seq, edge_id, version, rank, hidden = map(int, columns[0].split(","))
    return Row(to_id, time, seq, edge_id, version, rank, hidden != 0, columns[1])


def read_heads(connection: Connection, keys: Iterable[bytes]) -> dict[bytes, Head]:
    return to_heads(sql.run(connection, select_heads(connection.dialect, keys)))


def select_heads(dialect: Dialect, keys: Iterable[bytes]) -> list[str]:
    return for_keys(dialect, _SELECT_HEADS, _LIST_KEY, map(primary_key, keys))


def to_heads(found: Iterable[Any]) -> dict[bytes, Head]:
    heads = (sql.split(row[0]) for row in found)
    return {list_key(numbers[0], numbers[1]): Head(*numbers[2:]) for numbers in heads}


def read_rows(connection: Connection, wanted: Mapping[bytes, Sequence[int]]) -> dict[bytes, dict[int, Row]]:
    """Those of the wanted edges that exist, hidden or not, by list and to_id."""
    return to_rows(wanted, sql.run(connection, select_rows(connection.dialect, wanted)))


def select_rows(dialect: Dialect, wanted: Mapping[bytes, Sequence[int]]) -> list[str]:
    return _for_edges(dialect, _SELECT_ROWS, wanted)


def to_rows(keys: Iterable[bytes], found: Iterable[Any]) -> dict[bytes, dict[int, Row]]:
    """From `KEYED_ROW_COLUMNS`."""
    rows: dict[bytes, dict[int, Row]] = {key: {} for key in keys}
    for numbers, data in found:
        assoc_type, from_id, to_id, time, seq, edge_id, version, rank, hidden = map(int, numbers.split(","))
        rows[list_key(assoc_type, from_id)][to_id] = Row(
            to_id, time, seq, edge_id, version, rank, hidden != 0, data
        )
    return rows


def load_large_data(dialect: Dialect, rows: Sequence[tuple[bytes, Row]], budget: int) -> Steps[list[Row]]:
    """The longest start of `rows`, one at least, whose data fits in `budget` bytes, with that data loaded.

    Each comes with its list's key.
    """
    sizes = yield from read_large_sizes(dialect, rows)
    count = 0
    for key, row in rows:
        budget -= sizes[key, row.to_id] if row.data is None else len(row.data)
        if budget < 0 and count:
            break
        count += 1
    data = yield from _select_for_unloaded(dialect, _SELECT_DATA, rows[:count])
    return [replace(row, data=data[key, row.to_id]) if row.data is None else row for key, row in rows[:count]]


def read_large_sizes(
    dialect: Dialect, rows: Sequence[tuple[bytes, Row]]
) -> Steps[dict[tuple[bytes, int], int]]:
    """Of the data that these rows have not loaded, by list and to_id."""
    return _select_for_unloaded(dialect, _SELECT_SIZES, rows)


def count_visible(connection: Connection, key: bytes) -> int:
    statement = select(func.count()).select_from(edge).where(text(f"{list_term(key)} AND hidden=0"))
    return connection.execute(statement).scalar_one()


def primary_key(key: bytes) -> tuple[int, int, int]:
    assoc_type, from_id = split_list_key(key)
    return slot_of(from_id), assoc_type, from_id


def list_term(key: bytes) -> str:
    return "slot={} AND assoc_type={} AND from_id={}".format(*primary_key(key))


def _select_for_unloaded(
    dialect: Dialect, statement: ClauseElement, rows: Iterable[tuple[bytes, Row]]
) -> Steps[dict[tuple[bytes, int], Any]]:
    wanted: dict[bytes, list[int]] = {}
    for key, row in rows:
        if row.data is None:
            wanted.setdefault(key, []).append(row.to_id)
    [found] = yield from select_groups(_for_edges(dialect, statement, wanted))
    return {(list_key(assoc_type, from_id), to_id): value for assoc_type, from_id, to_id, value in found}


def _for_edges(
    dialect: Dialect, statement: ClauseElement, to_ids: Mapping[bytes, Sequence[int]]
) -> list[str]:
    if not to_ids:
        return []
    if len(to_ids) == 1:
        [(key, ids)] = to_ids.items()
        return sql.for_any(dialect, statement, sql.terms_for_ids(f"{list_term(key)} AND to_id", ids))
    keys = ((*primary_key(key), to_id) for key, ids in to_ids.items() for to_id in ids)
    return for_keys(dialect, statement, (*_LIST_KEY, "to_id"), keys)
