"""Lookups, pages and combinations of lists that have an attempt's own writes merged in.

The cursors are the same as a node's, so a page can be continued either inside or outside a transaction.
"""

from copy import copy
from struct import pack, unpack
from typing import NamedTuple

from msgspec.structs import replace

from tao.client.methods.batches import DEFAULT_PAGE_SIZE
from tao.client.transactions.edges import EdgeView
from tao.client.transactions.reads import ListKey, PlacedEdge, for_each, placed_edges
from tao.messages.public import CombineQuery, IntersectQuery, LookupQuery, Order, PageQuery, QueryResult
from tao.model.errors import InvalidArgument
from tao.model.limits import Limits

# The first byte of these two kinds of cursor. The first byte of a page's cursor is the page's order.
_INTERSECTION, _COMBINATION = 4, 7
_START = (2**63 - 1,) * 3  # In a combination's cursor, the place before a list's first edge.


def lookup(view: EdgeView, query: LookupQuery) -> QueryResult:
    found = [
        each
        for each in view.current((query.assoc_type, query.from_id), list(dict.fromkeys(query.to_ids)))
        if each is not None
        and (query.include_hidden or not each.edge.hidden)
        and _is_within(each.edge.time, query.low, query.high)
    ]
    return _result(sorted(found, key=_place, reverse=True), query.ids_only)


def page(view: EdgeView, query: PageQuery) -> QueryResult:
    if not view.written((query.assoc_type, query.from_id)):
        read = view.reads.page(query)
        edges = None if read.edges is None else list(map(copy, read.edges))
        return QueryResult(edges=edges, to_ids=copy(read.to_ids), cursor=read.cursor)
    found = edges_of(view, query)
    result = _result(found, query.ids_only)
    if found and len(found) == query.limit:
        result.cursor = _cursor(query.order, _place(found[-1], query.order))
    return result


def edges_of(view: EdgeView, query: PageQuery) -> list[PlacedEdge]:
    """The edges of a page. There are fewer than its limit only at the end of the list."""
    _check_page(query.offset, query.limit)
    list_key, order, end = (query.assoc_type, query.from_id), query.order, query.offset + query.limit
    written = view.written(list_key)
    found = _stored(view, query, set(written), end)
    after = None if query.cursor is None else _parts(order, query.cursor, 4 if order == Order.BY_RANK else 3)
    is_rising = order == Order.OLDEST_FIRST
    for each in view.current(list_key, written):
        if each is None or each.edge.hidden != bool(query.hidden):
            continue
        edge, place = each.edge, _place(each, order)
        is_ahead = after is None or (place > after if is_rising else place < after)
        if (
            is_ahead
            and _is_within(edge.time, query.low, query.high)
            and _is_within(edge.rank, query.min_rank)
        ):
            found.append(each)
    found.sort(key=lambda each: _place(each, order), reverse=not is_rising)
    return found[query.offset : end]


def _stored(view: EdgeView, query: PageQuery, written: set[int], wanted: int) -> list[PlacedEdge]:
    """The stored edges from the query's cursor on, except `written`.

    At least `wanted`, if there are enough.
    """
    # The limit is a power of two, so that a loop which writes between its reads mostly reuses one page.
    limit = min(1 << max(0, wanted + len(written) - 1).bit_length(), DEFAULT_PAGE_SIZE)
    query, found = replace(query, limit=limit, offset=0, ids_only=None), list[PlacedEdge]()
    while True:
        read = view.reads.page(query)
        found += [each for each in placed_edges(read) if each.edge.to_id not in written]
        if len(found) >= wanted or read.cursor is None:
            return found
        query = replace(query, cursor=read.cursor)


class _Lists(NamedTuple):
    all_of: list[ListKey]
    any_of: list[ListKey]
    none_of: list[ListKey]


def intersection(view: EdgeView, query: IntersectQuery) -> QueryResult:
    lists = _Lists([(query.assoc_type, query.from_id), (query.other_type, query.other_id)], [], [])
    return _combined(view, lists, query.limit, query.cursor, _INTERSECTION)


def combination(view: EdgeView, query: CombineQuery) -> QueryResult:
    groups = (query.all_of, query.any_of, query.none_of)
    lists = _Lists(*[[(each.assoc_type, each.from_id) for each in group] for group in groups])
    return _combined(view, lists, query.limit, query.cursor, _COMBINATION)


def _combined(view: EdgeView, lists: _Lists, limit: int, cursor: bytes | None, kind: int) -> QueryResult:
    """As a node does, it walks the smallest list of `all_of`, or else each of `any_of` in turn."""
    _check_page(0, limit)
    if not (walkable := lists.all_of or lists.any_of):
        raise InvalidArgument("a combination needs a list in all_of or any_of")
    walked, after, to_ids = 0, list(_START), list[int]()
    if cursor is not None:
        walked, *after = _parts(kind, cursor, 4)
        if not 0 <= walked < len(walkable):
            raise _foreign_cursor()
    elif len(lists.all_of) > 1:
        counts = for_each(lists.all_of, view.count)
        walked = counts.index(min(counts))
    while True:
        start = None if tuple(after) == _START else _cursor(Order.NEWEST_FIRST, tuple(after))
        found = edges_of(view, PageQuery(*walkable[walked], limit, cursor=start))
        to_ids += _matching(view, lists, walked, [each.edge.to_id for each in found])
        if found and len(found) == limit:
            return QueryResult(to_ids=to_ids, cursor=_cursor(kind, (walked, *_place(found[-1]))))
        if lists.all_of or not limit or walked + 1 == len(walkable):
            return QueryResult(to_ids=to_ids)
        walked, after, limit = walked + 1, list(_START), limit - len(found)


def _matching(view: EdgeView, lists: _Lists, walked: int, to_ids: list[int]) -> list[int]:
    def having(list_key: ListKey, wanted: bool, among: list[int]) -> list[int]:
        found = zip(among, view.current(list_key, among), strict=True)
        return [to_id for to_id, each in found if (each is not None and not each.edge.hidden) == wanted]

    for list_key in lists.all_of[:walked] + lists.all_of[walked + 1 :]:
        to_ids = having(list_key, True, to_ids)
    if lists.all_of and lists.any_of:
        in_none = to_ids
        for list_key in lists.any_of:
            in_none = having(list_key, False, in_none)
        left_out = set(in_none)
        to_ids = [to_id for to_id in to_ids if to_id not in left_out]
    for list_key in lists.none_of if lists.all_of else lists.any_of[:walked] + lists.none_of:
        to_ids = having(list_key, False, to_ids)
    return to_ids


def _result(found: list[PlacedEdge], ids_only: bool | None) -> QueryResult:
    if ids_only:
        return QueryResult(to_ids=[each.edge.to_id for each in found])
    return QueryResult(edges=[copy(each.edge) for each in found])


def _place(placed: PlacedEdge, order: Order = Order.NEWEST_FIRST) -> tuple[int, ...]:
    place = placed.edge.time, placed.tie_breaker, placed.edge.to_id
    return (placed.edge.rank, *place) if order == Order.BY_RANK else place


def _is_within(value: int, low: int | None, high: int | None = None) -> bool:
    return (low is None or low <= value) and (high is None or value <= high)


def _check_page(offset: int, limit: int) -> None:
    Limits(max_limit=limit).check_page(offset, limit)  # Only a node knows its own max_limit.


def _cursor(kind: int, parts: tuple[int, ...]) -> bytes:
    return pack(f">B{len(parts)}q", kind, *parts)


def _parts(kind: int, cursor: bytes, length: int) -> tuple[int, ...]:
    if len(cursor) != 1 + 8 * length or cursor[0] != kind:
        raise _foreign_cursor()
    return unpack(f">x{length}q", cursor)


def _foreign_cursor() -> InvalidArgument:
    return InvalidArgument("cursor is not one that this kind of query returned")
