"""Reading lists in order: one page of a list, or many short lists whole."""

from collections.abc import Iterable, Sequence
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Dialect, and_, select

from tao.cache.packed import Row
from tao.storage import sql
from tao.storage.edges import KEYED_ROW_COLUMNS, ROW_COLUMNS, list_term, primary_key, to_row
from tao.storage.lookups import key_term
from tao.storage.tables import EDGE_ORDER_INDEX, EDGE_RANK_INDEX, edge, edge_list
from tao.wire.messages import Order
from tao.wire.peer_messages import Page

_PLACE = ("time_ms", "seq", "to_id")
_SORT_KEYS = {order: ("edge_rank", *_PLACE) if order == Order.BY_RANK else _PLACE for order in Order}
_ORDER_BY = {
    order: ", ".join(name if order == Order.OLDEST_FIRST else f"{name} DESC" for name in names)
    for order, names in _SORT_KEYS.items()
}
# Left to itself, the planner may walk the primary key and sort the whole list.
_BY_TIME = f"FORCE INDEX ({EDGE_ORDER_INDEX})"
_SELECT_BY_TIME = select(*ROW_COLUMNS).with_hint(edge, _BY_TIME, "mysql")
_SELECT_BY_RANK = select(*ROW_COLUMNS).with_hint(edge, f"FORCE INDEX ({EDGE_RANK_INDEX})", "mysql")
_LIST_KEY = [column.name for column in edge_list.primary_key]
_SELECT_JOINED = (
    select(*KEYED_ROW_COLUMNS)
    .select_from(edge_list.join(edge, and_(*(edge_list.c[name] == edge.c[name] for name in _LIST_KEY))))
    .with_hint(edge_list, "FORCE INDEX (PRIMARY)", "mysql")
    .with_hint(edge, _BY_TIME, "mysql")
)


def select_page(dialect: Dialect, key: bytes, page: Page) -> list[str]:
    page, by_rank = _with_one_start(page), page.order == Order.BY_RANK
    terms, bounded = [f"{list_term(key)} AND hidden={page.hidden:d}"], "edge_rank" if by_rank else "time_ms"
    if page.high is not None:
        terms.append(f"{bounded}<={page.high:d}")
    if page.low is not None:
        terms.append(f"{bounded}>={page.low:d}")
    if page.after is not None:
        descending = page.order != Order.OLDEST_FIRST
        terms.append(sql.beyond_term(dialect, _SORT_KEYS[page.order], page.after, descending=descending))
    rest = f" ORDER BY {_ORDER_BY[page.order]} LIMIT {page.limit:d} OFFSET {page.offset:d}"
    return [sql.where(dialect, _SELECT_BY_RANK if by_rank else _SELECT_BY_TIME, " AND ".join(terms) + rest)]


def to_page(found: Iterable[Any], order: Order) -> list[Row]:
    """A part of a UNION keeps no order."""
    return in_order(map(to_row, found), order)


def in_order(rows: Iterable[Row], order: Order) -> list[Row]:
    if order == Order.BY_RANK:
        return sorted(rows, key=lambda row: (row.rank, row.time, row.seq, row.to_id), reverse=True)
    return sorted(rows, key=lambda row: (row.time, row.seq, row.to_id), reverse=order == Order.NEWEST_FIRST)


def select_short_lists(dialect: Dialect, keys: Sequence[bytes], most_edges: int) -> list[str]:
    """On MySQL, the visible edges of those lists that count no more than this, as `KEYED_ROW_COLUMNS`.

    After an edit by hand a count can be far too low, so it stops one row past `most_edges` for each list.
    """
    lists = key_term(
        dialect, [f"{edge_list.name}.{name}" for name in _LIST_KEY], list(map(primary_key, keys))
    )
    condition = f"{lists} AND edge_count BETWEEN 1 AND {most_edges:d} AND hidden=0"
    statement = sql.where(dialect, _SELECT_JOINED, f"{condition} LIMIT {most_edges * len(keys) + 1:d}")
    return [statement.replace(" INNER JOIN ", " STRAIGHT_JOIN ", 1)]  # Or it may start from the edges.


def _with_one_start(page: Page) -> Page:
    """Given both a cursor and a bound to start from, SQLite may walk from the bound, however far."""
    if page.after is None:
        return page
    if page.order == Order.OLDEST_FIRST:
        unused = "low" if page.low is None or page.after[0] >= page.low else "after"
    else:
        unused = "high" if page.high is None or page.after[0] <= page.high else "after"
    return replace(page, **{unused: None})
