"""A cached list, and all that it implies.

An entry knows the count, a prefix of the visible edges in list order, some single edges (`points`,
absent ones too), and a few first pages in other orders. A method that cannot tell returns None.
"""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from tao.cache import packed
from tao.cache.entry import BaseEntry, Bounds
from tao.cache.packed import ID_BYTES, Row
from tao.wire.messages import Order
from tao.wire.peer_messages import Change, Fetch, PackedEdges, Page, Snapshot


class PageResult(msgspec.Struct, gc=False):
    page: Page
    edges: PackedEdges
    cut: bool = False  # Ended early because of its size in bytes.


class ListEntry(BaseEntry, gc=False):
    count: int
    prefix: PackedEdges
    points: dict[int, Row | None] | None = None
    pages: tuple[PageResult, ...] = ()

    @property
    def complete(self) -> bool:
        return len(self.prefix.to_ids) >= self.count * ID_BYTES

    def page_ids(self, offset: int, limit: int) -> bytes | None:
        to_ids = self.prefix.to_ids
        end = (offset + limit) * ID_BYTES
        if end <= len(to_ids) or len(to_ids) >= self.count * ID_BYTES:
            return to_ids[offset * ID_BYTES : end]
        return None

    def ids_between(self, high: int, low: int, limit: int) -> bytes | None:
        if not self.count:
            return b""
        start, end, closed = self._between(high, low)
        if closed or start + limit <= end:
            return self.prefix.to_ids[start * ID_BYTES : min(end, start + limit) * ID_BYTES]
        return None

    def has(self, to_id: int) -> bool | None:
        if packed.index_of(self.prefix, to_id) >= 0:
            return True
        edge_id = self._id_beyond_prefix(to_id)
        return None if edge_id is None else edge_id != 0

    def edge_id(self, to_id: int) -> int | None:
        """The visible edge's id, or 0."""
        index = packed.index_of(self.prefix, to_id)
        return packed.edge_id_at(self.prefix, index) if index >= 0 else self._id_beyond_prefix(to_id)

    def _id_beyond_prefix(self, to_id: int) -> int | None:
        if len(self.prefix.to_ids) >= self.count * ID_BYTES:
            return 0
        if self.points is None or to_id not in self.points:
            return None
        row = self.points[to_id]
        return 0 if row is None or row.hidden else row.id

    def lookup(
        self, to_ids: Iterable[int], *, hidden_too: bool, with_data: bool, low: int | None = None
    ) -> list[Row] | None:
        """The edges to these ids, in no order. Those older than `low` may be left out."""
        closed = not hidden_too and self._between(None, low)[2]
        found = []
        for to_id in to_ids:
            if self.points is not None and to_id in self.points:
                row = self.points[to_id]
            elif (index := packed.index_of(self.prefix, to_id)) >= 0:
                row = packed.row_at(self.prefix, index)
            elif closed:
                continue
            else:
                return None
            if row is not None and (hidden_too or not row.hidden):
                if with_data and row.data is None:
                    return None
                found.append(row)
        return found

    def page(self, page: Page) -> PageResult | None:
        for known in self.pages:
            if known.page == page:
                return known
        edges = None if page.hidden else self.page_of_prefix(page)
        if edges is None or (page.with_data and not packed.has_all_data(edges)):
            return None
        return PageResult(page, edges)

    def page_of_prefix(self, page: Page) -> PackedEdges | None:
        if page.offset >= self.count:
            return packed.NO_EDGES
        if page.order == Order.BY_RANK:
            return self._by_rank(page) if self.complete else None
        start, end, closed = self._between(page.high, page.low)
        if page.order == Order.NEWEST_FIRST:
            if page.after is not None:
                time, seq, to_id = page.after
                start = max(start, packed.count_before(self.prefix, (time, seq, to_id - 1)))
            start += page.offset
            if not closed and start + page.limit > end:
                return None
            return packed.cut(self.prefix, start, min(end, start + page.limit))
        if page.after is not None:
            newer = packed.count_before(self.prefix, tuple(page.after))
            end, closed = min(end, newer), closed or newer < end
        if not closed:
            return None
        end = max(0, end - page.offset)
        return packed.pick(self.prefix, range(max(start, end - page.limit), end)[::-1])

    def _between(self, high: int | None, low: int | None) -> tuple[int, int, bool]:
        """Where the prefix is within the times, and whether no edge beyond the prefix can be."""
        known = len(self.prefix.to_ids) // ID_BYTES
        start = 0 if high is None else packed.count_from_time(self.prefix, high + 1)
        end = known if low is None else packed.count_from_time(self.prefix, low)
        return start, end, end < known or known >= self.count

    def _by_rank(self, page: Page) -> PackedEdges:
        ranks = packed.ranks(self.prefix)
        order = sorted(range(len(ranks)), key=ranks.__getitem__, reverse=True)  # Ties stay in list order.
        if page.low is not None:
            order = [index for index in order if ranks[index] >= page.low]
        if page.after is not None:
            rank, time, seq, to_id = page.after
            passed = packed.count_before(self.prefix, (time, seq, to_id - 1))
            order = [index for index in order if (ranks[index], index < passed) < (rank, True)]
        return packed.pick(self.prefix, order[page.offset : page.offset + page.limit])

    def changed(self, change: Change, bounds: Bounds) -> "ListEntry | None":
        """The entry after the change, or None if the change is not from this version."""
        if change.before != self.version:
            return None
        written = packed.rows(change.written or packed.NO_EDGES)
        touched: dict[int, Row | None] = dict.fromkeys(change.removed or ())
        touched.update((row.to_id, row) for row in written)
        inserted = [row for row in written if not row.hidden]
        if not self.complete:
            # Past the end of the prefix there are edges that we do not know, so nothing can go there.
            known = packed.length(self.prefix)
            last = packed.row_at(self.prefix, known - 1).place if known else None
            inserted = [row for row in inserted if last is not None and row.place >= last]
        prefix = packed.cut(packed.revise(self.prefix, touched, inserted), 0, bounds.max_prefix)
        points = self.points
        if points is not None and not touched.keys().isdisjoint(points):
            points = {to_id: touched.get(to_id, row) for to_id, row in points.items()}
        version = change.after
        return replace(
            self, version=version, as_of=version, count=change.count, prefix=prefix, points=points, pages=()
        )

    def joined(self, older: "ListEntry") -> "ListEntry":
        """All that two entries of the same version know."""
        points = self.points or older.points
        if self.points and older.points:
            points = {to_id: row for to_id, row in older.points.items() if to_id not in self.points}
            points.update(self.points)
        pages = [known for known in older.pages if all(known.page != mine.page for mine in self.pages)]
        return replace(
            self,
            prefix=max(self.prefix, older.prefix, key=packed.length),
            points=points,
            pages=(*pages, *self.pages),
            expires_at=older.expires_at,
        )

    def trimmed(self, bounds: Bounds) -> "ListEntry":
        """The part that is worth keeping. Later pages are seldom asked for twice."""
        points = self.points
        if points is None and not self.pages and packed.length(self.prefix) <= bounds.max_prefix:
            return self
        if points is not None and len(points) > bounds.max_points:
            points = dict(list(points.items())[len(points) - bounds.max_points :])
        pages = [known for known in self.pages if known.page.after is None and not known.page.offset]
        prefix = packed.cut(self.prefix, 0, bounds.max_prefix)
        return replace(self, prefix=prefix, points=points, pages=tuple(pages[-bounds.max_pages :]))

    def size_in_bytes(self) -> int:
        size = packed.size_in_bytes(self.prefix)
        if self.points:
            rows = [row for row in self.points.values() if row is not None]
            size += 160 + 80 * len(self.points) + sum(280 + len(row.data or b"") for row in rows)
        for known in self.pages:
            size += 300 + packed.size_in_bytes(known.edges)
        return size

    def extract(self, fetch: Fetch, as_of: int, now: float) -> Snapshot | None:
        """The answer to another node's miss."""
        snapshot = Snapshot(version=self.version, as_of=as_of, count=self.count)
        if fetch.prefix:
            if self.page_ids(0, fetch.prefix) is None:
                return None
            snapshot.prefix = packed.cut(self.prefix, 0, fetch.prefix)
        if fetch.to_ids is not None:
            found = self.lookup(fetch.to_ids, hidden_too=True, with_data=fetch.with_data)
            if found is None:
                return None
            snapshot.found = packed.pack(found)
        if fetch.page is not None:
            result = self.page(fetch.page)
            if result is None:
                return None
            snapshot.page, snapshot.page_cut = result.edges, result.cut
        return snapshot
