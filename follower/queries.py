"""What each kind of query means: the question that it puts to the cache, and the result that it makes."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from time import monotonic
from typing import Any

from follower.reads import Reading, Reads
from tao.cache import packed
from tao.cache.lists import PageResult
from tao.cache.objects import ObjectEntry
from tao.cache.packed import Row
from tao.cache.questions import (
    WAVE_WEIGHT,
    CountQuestion,
    LookupQuestion,
    ObjectQuestion,
    PageQuestion,
    Question,
)
from tao.cursors import CursorKind, decode_cursor, encode_cursor
from tao.errors import InvalidArgument, Unavailable
from tao.keys import list_key, object_key
from tao.limits import Limits
from tao.model import to_edge, to_graph_object
from tao.wire.messages import IntersectQuery, LookupQuery, Order, PageQuery, Query, QueryResult
from tao.wire.peer_messages import Page

_EDGE_BYTES = 85  # On the wire, without its data.
_INTERSECTIONS_AT_ONCE = 16

# A question, and what makes a result and its size in bytes of the answer.
Step = tuple[Question[Any], Callable[[Any], tuple[QueryResult, int]]]


class Queries:
    def __init__(self, reads: Reads, limits: Limits) -> None:
        self._reads = reads
        self._limits = limits

    def run(
        self, queries: Sequence[Query], reading: Reading
    ) -> list[QueryResult] | Coroutine[Any, Any, list[QueryResult]]:
        """The results at once, if there are few and all are hits."""
        self._limits.check_batch("queries", len(queries))
        self._limits.check_batch("toIds", sum(len(query.lookup.to_ids) for query in queries if query.lookup))
        steps = [self._step(query) for query in queries if query.intersect is None]
        results: list[QueryResult] = []
        size = weight = 0
        if len(steps) == len(queries):
            for question, render in steps:
                weight += question.weight
                if weight > WAVE_WEIGHT or (answer := self._reads.cached(question, reading)) is None:
                    break
                result, more = render(answer)
                size = self._tally(size + more)
                results.append(result)
            else:
                return results
        return self._finish(queries, steps, results, size, reading)

    async def _finish(
        self,
        queries: Sequence[Query],
        steps: list[Step],
        results: list[QueryResult],
        size: int,
        reading: Reading,
    ) -> list[QueryResult]:
        async for wave in self._reads.answers([question for question, _ in steps[len(results) :]], reading):
            for answer in wave:
                result, more = steps[len(results)][1](answer)
                size = self._tally(size + more)
                results.append(result)
        intersections = [(index, query.intersect) for index, query in enumerate(queries) if query.intersect]
        for start in range(0, len(intersections), _INTERSECTIONS_AT_ONCE):
            if monotonic() > reading.deadline:
                raise Unavailable("the intersections took longer than request_timeout_s: ask for fewer")
            # Side by side, their misses share requests. Other connections get a turn between groups.
            group = intersections[start : start + _INTERSECTIONS_AT_ONCE]
            shared = await asyncio.gather(*(self._intersect(query, reading) for _, query in group))
            for (index, _), result in zip(group, shared, strict=True):
                size = self._tally(size + packed.ID_BYTES * len(result.to_ids or ()))
                results.insert(index, result)
        return results

    def _tally(self, size: int) -> int:
        if size > self._limits.max_message:
            raise InvalidArgument(
                f"the reply would be over max_message ({self._limits.max_message} bytes): ask for less"
            )
        return size

    def _step(self, query: Query) -> Step:
        if query.graph_object is not None:
            object_id = query.graph_object.id
            return ObjectQuestion(object_key(object_id)), lambda entry: _object_result(object_id, entry)
        if query.count is not None:
            return CountQuestion(list_key(query.count.assoc_type, query.count.from_id)), _count_result
        if (lookup := query.lookup) is not None:
            key, to_ids = list_key(lookup.assoc_type, lookup.from_id), list(dict.fromkeys(lookup.to_ids))
            hidden_too = bool(lookup.include_hidden)
            question = LookupQuestion(key, to_ids, not lookup.ids_only, hidden_too, lookup.high, lookup.low)
            return question, lambda rows: _rows_result(lookup, rows)
        if (page := query.page) is not None:
            key = list_key(page.assoc_type, page.from_id)
            return PageQuestion(key, self._page(page)), lambda found: _page_result(page, found)
        raise InvalidArgument("a query must have one of count, lookup, page, graphObject and intersect")

    def _page(self, query: PageQuery) -> Page:
        self._limits.check_page(query.offset, query.limit)
        by_rank = query.order == Order.BY_RANK
        if by_rank and (query.high is not None or query.low is not None):
            raise InvalidArgument("a page BY_RANK takes minRank, not high or low")
        if not by_rank and query.min_rank is not None:
            raise InvalidArgument("minRank is only for a page BY_RANK")
        after = None
        if query.cursor is not None:
            after = decode_cursor(CursorKind(query.order), query.cursor, 4 if by_rank else 3)
        low = query.min_rank if by_rank else query.low
        hidden = bool(query.hidden)
        return Page(
            query.order, query.limit, query.offset, query.high, low, after, hidden, not query.ids_only
        )

    async def _intersect(self, query: IntersectQuery, reading: Reading) -> QueryResult:
        """Walks a page of the smaller list and looks its ids up in the other. A cursor keeps to that list."""
        self._limits.check_page(0, query.limit)
        keys = [list_key(query.assoc_type, query.from_id), list_key(query.other_type, query.other_id)]
        after = None
        if query.cursor is None:
            questions = [CountQuestion(key) for key in keys]
            counts = [count async for wave in self._reads.answers(questions, reading) for count in wave]
            side = int(counts[1] < counts[0])
        else:
            side, *after = decode_cursor(CursorKind.INTERSECTION, query.cursor, 4)
            side = int(side != 0)
        page = Page(Order.NEWEST_FIRST, query.limit, after=after)
        walked = packed.rows((await self._reads.answer(PageQuestion(keys[side], page), reading)).edges)
        if not walked:
            return QueryResult(to_ids=[])
        to_ids = [row.to_id for row in walked]
        shared = {
            row.to_id for row in await self._reads.answer(LookupQuestion(keys[1 - side], to_ids), reading)
        }
        result = QueryResult(to_ids=[to_id for to_id in to_ids if to_id in shared])
        if len(walked) == query.limit:
            result.cursor = encode_cursor(CursorKind.INTERSECTION, (side, *walked[-1].place))
        return result


def _count_result(count: int) -> tuple[QueryResult, int]:
    return QueryResult(count=count), 12


def _object_result(object_id: int, entry: ObjectEntry) -> tuple[QueryResult, int]:
    if entry.stored is None:
        return QueryResult(), 1
    return QueryResult(graph_object=to_graph_object(object_id, entry.version, entry.stored)), len(
        entry.stored.fields
    )


def _rows_result(query: LookupQuery | PageQuery, rows: list[Row]) -> tuple[QueryResult, int]:
    if query.ids_only:
        return QueryResult(to_ids=[row.to_id for row in rows]), packed.ID_BYTES * len(rows)
    edges = [to_edge(query.assoc_type, query.from_id, row) for row in rows]
    return QueryResult(edges=edges), sum(_EDGE_BYTES + len(edge.data) for edge in edges)


def _page_result(query: PageQuery, found: PageResult) -> tuple[QueryResult, int]:
    if query.ids_only:
        result, size = QueryResult(to_ids=packed.ids(found.edges)), len(found.edges.to_ids)
    else:
        result, size = _rows_result(query, packed.rows(found.edges))
    length = packed.length(found.edges)
    if length and (found.cut or length == query.limit):
        last = packed.row_at(found.edges, length - 1)
        place = last.rank_place if query.order == Order.BY_RANK else last.place
        result.cursor = encode_cursor(CursorKind(query.order), place)
    return result, size
