"""Reading and writing edges and their lists' rows."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
from sqlalchemy import ClauseElement, Connection, Select, bindparam, case, delete, func, null, select

from tao.cache.packed import SMALL_DATA, Row
from tao.keys import list_key, split_list_key
from tao.slots import slot_of
from tao.storage import sql
from tao.storage.lookups import for_keys, select_by_key, with_keys
from tao.storage.tables import EDGE_ORDER_INDEX, EDGE_RANK_INDEX, edge, edge_list
from tao.wire.messages import Order
from tao.wire.peer_messages import Page


class Head(msgspec.Struct, gc=False):
    """A list's own row. It outlives the last edge, so that its version never starts again."""

    count: int = 0
    version: int = 0
    last_time: int = 0  # The latest time that a leader gave an edge here.


_SMALL_DATA = case((func.length(edge.c.data) <= SMALL_DATA, edge.c.data))
_LIST_KEY = ("slot", "assoc_type", "from_id")
_VISIBLE_KEY = (*_LIST_KEY, "hidden")
_PLACE = (edge.c.time_ms, edge.c.seq, edge.c.to_id)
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
_KEYED_ROW_COLUMNS = (sql.Joined(edge.c.assoc_type, edge.c.from_id, *_NUMBERS), _SMALL_DATA)
_SELECT_HEADS = select_by_key(edge_list, sql.Joined(*list(edge_list.c)[1:]), null())
_SELECT_ROWS = select_by_key(edge, *_KEYED_ROW_COLUMNS)
_SELECT_SIZES = select_by_key(edge, edge.c.to_id, func.length(edge.c.data))
_SELECT_DATA = select_by_key(edge, edge.c.to_id, edge.c.data)
_BY_TIME = f"FORCE INDEX ({EDGE_ORDER_INDEX})"
_SELECT_NEWEST = select(*ROW_COLUMNS).with_hint(edge, _BY_TIME, "mysql")
_SELECT_WHOLE = select(*_KEYED_ROW_COLUMNS).with_hint(edge, _BY_TIME, "mysql")
_NEWEST_FIRST = ", ".join(f"{column.name} DESC" for column in _PLACE)
# The single-table form of DELETE takes no index hint, but these terms are whole primary keys.
_DELETE = delete(edge)
_IN_LIST = (
    edge.c.slot == bindparam("slot"),
    edge.c.assoc_type == bindparam("assoc_type"),
    edge.c.hidden == bindparam("hidden"),
    edge.c.from_id == bindparam("from_id"),
)


def to_row(columns: Sequence[Any]) -> Row:
    return _row(sql.split(columns[0]), columns[1])


def read_heads(connection: Connection, keys: Iterable[bytes]) -> dict[bytes, Head]:
    return to_heads(sql.run(connection, select_heads(connection, keys)))


def select_heads(connection: Connection, keys: Iterable[bytes]) -> list[str]:
    return for_keys(connection, _SELECT_HEADS, _LIST_KEY, map(_primary_key, keys))


def to_heads(found: Iterable[Any]) -> dict[bytes, Head]:
    heads = (sql.split(row[0]) for row in found)
    return {list_key(numbers[0], numbers[1]): Head(*numbers[2:]) for numbers in heads}


def read_rows(connection: Connection, wanted: Mapping[bytes, Sequence[int]]) -> dict[bytes, dict[int, Row]]:
    """Those of the wanted edges that exist, hidden or not, by list and to_id."""
    found: dict[bytes, dict[int, Row]] = {key: {} for key in wanted}
    for key, row in map(_keyed_row, _with_edges(connection, _SELECT_ROWS, wanted)):
        found[key][row.to_id] = row
    return found


def read_whole_lists(connection: Connection, counts: Mapping[bytes, int]) -> dict[bytes, list[Row]]:
    """Short lists, many to a statement, in list order. Empty if they must be read one by one."""
    if connection.dialect.name == "sqlite":  # It takes no hint, and would walk the hidden edges too.
        return {}
    found: dict[bytes, list[Row]] = {key: [] for key in counts}
    bound = f" LIMIT {sum(counts.values()) + 1:d}"  # After an edit by hand, a count can be far too low.
    for columns in with_keys(connection, _SELECT_WHOLE, _VISIBLE_KEY, map(_visible_key, counts), bound):
        key, row = _keyed_row(columns)
        found[key].append(row)
    if any(len(found[key]) != count for key, count in counts.items()):
        return {}
    return {key: newest_first(rows) for key, rows in found.items()}


def select_newest(connection: Connection, key: bytes, limit: int) -> list[str]:
    newest = f" ORDER BY {_NEWEST_FIRST} LIMIT {limit:d}"
    return for_keys(connection, _SELECT_NEWEST, _VISIBLE_KEY, [_visible_key(key)], newest)


def newest_first(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=attrgetter("place"), reverse=True)


def read_page(connection: Connection, key: bytes, page: Page) -> list[Row]:
    if page == Page(Order.NEWEST_FIRST, page.limit):  # The commonest, so it skips Core's binding.
        return list(map(to_row, sql.run(connection, select_newest(connection, key, page.limit))))
    page = _with_one_start(page)
    statement = _page_statement(page.order)
    bounded = edge.c.edge_rank if page.order == Order.BY_RANK else edge.c.time_ms
    if page.high is not None:
        statement = statement.where(bounded <= page.high)
    if page.low is not None:
        statement = statement.where(bounded >= page.low)
    if page.after is not None:
        descending = page.order != Order.OLDEST_FIRST
        statement = statement.where(
            sql.beyond(connection, _sort_key(page.order), page.after, descending=descending)
        )
    values = _list_values(key, page.hidden) | {"limit": page.limit, "offset": page.offset}
    return [to_row(columns) for columns in connection.execute(statement, values).all()]


def with_large_data(connection: Connection, key: bytes, rows: Sequence[Row], budget: int) -> list[Row]:
    """The longest start of `rows`, one at least, whose data fits in `budget` bytes, with that data loaded."""
    missing = [row.to_id for row in rows if row.data is None]
    sizes = dict(_with_edges(connection, _SELECT_SIZES, {key: missing}))
    fitting: list[Row] = []
    for row in rows:
        budget -= sizes[row.to_id] if row.data is None else len(row.data)
        if budget < 0 and fitting:
            break
        fitting.append(row)
    missing = [row.to_id for row in fitting if row.data is None]
    data = dict(_with_edges(connection, _SELECT_DATA, {key: missing}))
    return [
        msgspec.structs.replace(row, data=data[row.to_id]) if row.data is None else row for row in fitting
    ]


def count_visible(connection: Connection, key: bytes) -> int:
    statement = select(func.count()).select_from(edge).where(*_IN_LIST)
    return connection.execute(statement, _list_values(key, hidden=False)).scalar_one()


def save_heads(connection: Connection, heads: Mapping[bytes, Head]) -> None:
    rows = [(*_primary_key(key), head.count, head.version, head.last_time) for key, head in heads.items()]
    sql.upsert(connection, edge_list, rows)


def save_rows(connection: Connection, changed: Mapping[bytes, Mapping[int, Row | None]]) -> None:
    """None deletes an edge. A row whose data is not loaded keeps the data that it has."""
    whole: list[tuple[Any, ...]] = []
    same_data: list[tuple[Any, ...]] = []
    removed: dict[bytes, list[int]] = {}
    for key, rows in changed.items():
        slot, assoc_type, from_id = _primary_key(key)
        for to_id, row in rows.items():
            if row is None:
                removed.setdefault(key, []).append(to_id)
                continue
            fixed = (slot, assoc_type, from_id, to_id, row.time, row.seq, row.id, row.version, row.rank)
            (same_data if row.data is None else whole).append((*fixed, int(row.hidden), row.data or b""))
    _with_edges(connection, _DELETE, removed)
    sql.upsert(connection, edge, whole)
    sql.upsert(connection, edge, same_data, keep="data")


def _row(numbers: Sequence[int], data: bytes | None) -> Row:
    to_id, time, seq, edge_id, version, rank, hidden = numbers
    return Row(to_id, time, seq, edge_id, version, rank, bool(hidden), data)


def _keyed_row(columns: Sequence[Any]) -> tuple[bytes, Row]:
    assoc_type, from_id, *numbers = sql.split(columns[0])
    return list_key(assoc_type, from_id), _row(numbers, columns[1])


def _with_one_start(page: Page) -> Page:
    """Given both a cursor and a bound to start from, SQLite may walk from the bound, however far."""
    if page.after is None:
        return page
    if page.order == Order.OLDEST_FIRST:
        unused = "low" if page.low is None or page.after[0] >= page.low else "after"
    else:
        unused = "high" if page.high is None or page.after[0] <= page.high else "after"
    return msgspec.structs.replace(page, **{unused: None})


def _sort_key(order: Order) -> tuple[Any, ...]:
    return (edge.c.edge_rank, *_PLACE) if order == Order.BY_RANK else _PLACE


@lru_cache
def _page_statement(order: Order) -> Select[*tuple[Any, ...]]:
    # Left to itself, the planner may walk the primary key and sort the whole list.
    index = EDGE_RANK_INDEX if order == Order.BY_RANK else EDGE_ORDER_INDEX
    return (
        select(*ROW_COLUMNS)
        .with_hint(edge, f"FORCE INDEX ({index})", "mysql")
        .where(*_IN_LIST)
        .order_by(*(column if order == Order.OLDEST_FIRST else column.desc() for column in _sort_key(order)))
        .limit(bindparam("limit"))
        .offset(bindparam("offset"))
    )


def _primary_key(key: bytes) -> tuple[int, int, int]:
    assoc_type, from_id = split_list_key(key)
    return slot_of(from_id), assoc_type, from_id


def _list_values(key: bytes, hidden: bool) -> dict[str, int]:
    slot, assoc_type, from_id = _primary_key(key)
    return {"slot": slot, "assoc_type": assoc_type, "from_id": from_id, "hidden": hidden}


def _list_term(key: bytes) -> str:
    return "slot={} AND assoc_type={} AND from_id={}".format(*_primary_key(key))


def _visible_key(key: bytes) -> tuple[int, ...]:
    return (*_primary_key(key), 0)


def _with_edges(
    connection: Connection, statement: ClauseElement, to_ids: Mapping[bytes, Sequence[int]]
) -> list[Any]:
    if len(to_ids) == 1:
        [(key, ids)] = to_ids.items()
        return sql.where_any(connection, statement, sql.terms_for_ids(f"{_list_term(key)} AND to_id", ids))
    keys = ((*_primary_key(key), to_id) for key, ids in to_ids.items() for to_id in ids)
    return with_keys(connection, statement, (*_LIST_KEY, "to_id"), keys)
