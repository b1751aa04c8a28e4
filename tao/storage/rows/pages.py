"""Reading one page of a list, in any order."""

from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Dialect, select

from tao.messages.peer import PageFetch
from tao.messages.public import Order
from tao.model.packed import Row
from tao.storage.rows.edges import ROW_COLUMNS, list_term, to_row
from tao.storage.statements import sql
from tao.storage.statements.tables import EDGE_ORDER_INDEX, EDGE_RANK_INDEX, edge

_PLACE = ("time_ms", "seq", "to_id")
_SORT_KEYS = {order: ("edge_rank", *_PLACE) if order == Order.BY_RANK else _PLACE for order in Order}
_ORDER_BY = {
    order: ", ".join(name if order == Order.OLDEST_FIRST else f"{name} DESC" for name in names)
    for order, names in _SORT_KEYS.items()
}
# Left to itself, the planner may walk the primary key and sort the whole list.
_INDEXES = {order: EDGE_RANK_INDEX if order == Order.BY_RANK else EDGE_ORDER_INDEX for order in Order}
_SELECT_ROWS, _SELECT_IDS = (
    {order: select(*columns).with_hint(edge, f"FORCE INDEX ({_INDEXES[order]})", "mysql") for order in Order}
    for columns in (ROW_COLUMNS, [edge.c.to_id.label("wanted")])
)
_SELECT_BY_KEY = select(*ROW_COLUMNS).with_hint(edge, "FORCE INDEX (PRIMARY)", "mysql")
# An OFFSET reads each row that it skips. Past this many, it pays to find the page's ids in the index first.
_MAX_SKIPPED_ROWS = 32


def select_page(dialect: Dialect, key: bytes, page: PageFetch) -> list[str]:
    page, by_rank = _with_one_start(page), page.order == Order.BY_RANK
    terms, bounded = [f"{list_term(key)} AND hidden={page.hidden:d}"], "edge_rank" if by_rank else "time_ms"
    if page.high is not None:
        terms.append(f"{bounded}<={page.high:d}")
    if page.low is not None:
        terms.append(f"{bounded}>={page.low:d}")
    if page.after is not None:
        descending = page.order != Order.OLDEST_FIRST
        terms.append(sql.beyond_term(dialect, _SORT_KEYS[page.order], page.after, descending=descending))
    condition = " AND ".join(terms)
    condition += f" ORDER BY {_ORDER_BY[page.order]} LIMIT {page.limit:d} OFFSET {page.offset:d}"
    if page.offset <= _MAX_SKIPPED_ROWS:
        return [sql.where(dialect, _SELECT_ROWS[page.order], condition)]
    ids = sql.where(dialect, _SELECT_IDS[page.order], condition)
    rows = sql.where(dialect, _SELECT_BY_KEY, f"{list_term(key)} AND to_id=wanted")
    in_this_order = "CROSS JOIN" if dialect.name == "sqlite" else "STRAIGHT_JOIN"
    return [rows.replace(f"FROM {edge.name}", f"FROM ({ids}) AS page {in_this_order} {edge.name}")]


def to_page(found: Iterable[Any], order: Order) -> list[Row]:
    """A part of a UNION keeps no order."""
    return in_order(map(to_row, found), order)


def in_order(rows: Iterable[Row], order: Order) -> list[Row]:
    if order == Order.BY_RANK:
        return sorted(rows, key=lambda row: (row.rank, row.time, row.seq, row.to_id), reverse=True)
    return sorted(rows, key=lambda row: (row.time, row.seq, row.to_id), reverse=order == Order.NEWEST_FIRST)


def _with_one_start(page: PageFetch) -> PageFetch:
    """Given both a cursor and a bound to start from, SQLite may walk from the bound, however far."""
    if page.after is None:
        return page
    if page.order == Order.OLDEST_FIRST:
        unused = "low" if page.low is None or page.after[0] >= page.low else "after"
    else:
        unused = "high" if page.high is None or page.after[0] <= page.high else "after"
    return replace(page, **{unused: None})
