"""Reads of whole edges: by id, by page, and by scan; and combinations of lists."""

from collections.abc import Iterable

from msgspec.structs import replace

from tao.client.methods.arguments import Lists, Opaque, as_cursor, as_list_ids, listed
from tao.client.methods.base import Page, Pager, iteration, operation
from tao.client.methods.batches import DEFAULT_PAGE_SIZE, BatchMethods, checked_page_size
from tao.client.requests.attempts import Plain, ReadKind, RoutedRead, slot_for
from tao.client.requests.calls import SCAN_ASSOCS
from tao.client.requests.steps import Steps, Work
from tao.messages.public import (
    CombineQuery,
    Edge,
    IntersectQuery,
    LookupQuery,
    Order,
    PageQuery,
    Query,
    ReadReply,
    ScanReply,
    ScanRequest,
)

_PAGE: ReadKind[Page[Edge]] = ReadKind(
    None,
    lambda query: [Query(page=query)],
    lambda reply, _: Page(reply.results[0].edges or [], reply.results[0].cursor, reply.degraded),
)


def _page(query: PageQuery, strong: bool, ticket: bytes | None) -> RoutedRead:
    return RoutedRead(_PAGE, (query,), (slot_for(query.from_id),), strong, ticket)


def _combination(all_of: Lists, any_of: Lists, none_of: Lists, limit: int) -> CombineQuery:
    return CombineQuery(
        as_list_ids("all_of", all_of), as_list_ids("any_of", any_of), as_list_ids("none_of", none_of), limit
    )


class EdgeReadMethods(BatchMethods):
    @operation
    def get_assocs(
        self,
        assoc_type: int,
        from_id: int,
        to_ids: Iterable[int],
        high: int | None = None,
        low: int | None = None,
        *,
        include_hidden: bool = False,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[list[Edge]]:
        """Whole edges for those of to_ids that have one with low <= time <= high, newest first."""
        query = LookupQuery(assoc_type, from_id, listed("to_ids", to_ids), high, low, include_hidden or None)
        reply: ReadReply = yield self._read_one(query, strong, ticket)
        return reply.results[0].edges or []

    @operation
    def get_edge(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        *,
        include_hidden: bool = False,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[Edge | None]:
        """The whole edge, or None."""
        query = LookupQuery(assoc_type, from_id, [to_id], include_hidden=include_hidden or None)
        reply: ReadReply = yield self._read_one(query, strong, ticket)
        edges = reply.results[0].edges
        return edges[0] if edges else None

    @operation
    def page_assocs(
        self,
        assoc_type: int,
        from_id: int,
        limit: int = 100,
        *,
        cursor: Opaque = None,
        order: Order = Order.NEWEST_FIRST,
        high: int | None = None,
        low: int | None = None,
        min_rank: int | None = None,
        offset: int = 0,
        hidden: bool = False,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Work[Page[Edge]]:
        """A page of the list's edges, or with `hidden` of its hidden ones. Pass its cursor for the next."""
        query = PageQuery(
            assoc_type, from_id, limit, order, as_cursor(cursor), high, low, min_rank, offset, hidden or None
        )
        return _page(query, strong, ticket)

    @iteration
    def iter_assocs(
        self,
        assoc_type: int,
        from_id: int,
        *,
        order: Order = Order.NEWEST_FIRST,
        high: int | None = None,
        low: int | None = None,
        min_rank: int | None = None,
        hidden: bool = False,
        page_size: int = DEFAULT_PAGE_SIZE,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Pager[Edge]:
        """The list's edges. One that does not change meanwhile is neither skipped nor repeated."""
        limit = checked_page_size(page_size)
        query = PageQuery(assoc_type, from_id, limit, order, None, high, low, min_rank, 0, hidden or None)
        return lambda cursor: _page(replace(query, cursor=cursor), strong, ticket)

    @operation
    def intersect_page(
        self,
        assoc_type: int,
        from_id: int,
        other_type: int,
        other_id: int,
        limit: int = DEFAULT_PAGE_SIZE,
        *,
        cursor: Opaque = None,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[Page[int]]:
        """The to_ids that two lists share, among the next `limit` edges of the smaller."""
        query = IntersectQuery(assoc_type, from_id, other_type, other_id, limit, as_cursor(cursor))
        return self._shared(query, strong, ticket)

    @iteration
    def intersect(
        self,
        assoc_type: int,
        from_id: int,
        other_type: int,
        other_id: int,
        *,
        page_size: int = DEFAULT_PAGE_SIZE,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Pager[int]:
        """The to_ids that two lists share, such as mutual friends."""
        query = IntersectQuery(assoc_type, from_id, other_type, other_id, checked_page_size(page_size))
        return lambda cursor: self._shared(replace(query, cursor=cursor), strong, ticket)

    @operation
    def combine_page(
        self,
        all_of: Lists = (),
        any_of: Lists = (),
        none_of: Lists = (),
        limit: int = DEFAULT_PAGE_SIZE,
        *,
        cursor: Opaque = None,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[Page[int]]:
        """One page of `combine`, from the next `limit` edges of the lists that it walks."""
        query = _combination(all_of, any_of, none_of, limit)
        return self._shared(replace(query, cursor=as_cursor(cursor)), strong, ticket)

    @iteration
    def combine(
        self,
        all_of: Lists = (),
        any_of: Lists = (),
        none_of: Lists = (),
        *,
        page_size: int = DEFAULT_PAGE_SIZE,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Pager[int]:
        """The to_ids in every list of `all_of`, in one of `any_of` if it has any, and in none of `none_of`.

        A list is `(assoc_type, from_id)`.
        """
        query = _combination(all_of, any_of, none_of, checked_page_size(page_size))
        return lambda cursor: self._shared(replace(query, cursor=cursor), strong, ticket)

    @operation
    def scan_assocs_page(
        self, assoc_type: int, limit: int = DEFAULT_PAGE_SIZE, cursor: Opaque = None
    ) -> Steps[Page[Edge]]:
        """One page of `scan_assocs`, for a scan that can be resumed."""
        return self._scan_edges(ScanRequest(assoc_type, limit, as_cursor(cursor)))

    @iteration
    def scan_assocs(self, assoc_type: int, *, page_size: int = DEFAULT_PAGE_SIZE) -> Pager[Edge]:
        """Every edge of a type, hidden ones too, from the database. Each list comes oldest first."""
        limit = checked_page_size(page_size)
        return lambda cursor: self._scan_edges(ScanRequest(assoc_type, limit, cursor))

    def _shared(
        self, query: IntersectQuery | CombineQuery, strong: bool, ticket: bytes | None
    ) -> Steps[Page[int]]:
        reply: ReadReply = yield self._read_one(query, strong, ticket)
        return Page(reply.results[0].to_ids or [], reply.results[0].cursor, reply.degraded)

    def _scan_edges(self, scan: ScanRequest) -> Steps[Page[Edge]]:
        reply: ScanReply = yield Plain(SCAN_ASSOCS, scan)
        return Page(reply.edges, reply.cursor)
