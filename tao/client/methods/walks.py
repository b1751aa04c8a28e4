"""Walks and shortest paths."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from tao.client.methods.arguments import Opaque, as_cursor
from tao.client.methods.base import Page, operation
from tao.client.methods.batches import BatchMethods
from tao.client.methods.objects import Object
from tao.client.requests.steps import Steps
from tao.client.walks.description import Walk
from tao.messages.json_forms import JsonForm
from tao.messages.public import PathQuery, QueryResult, ReadReply, ResultRow, WalkQuery
from tao.model.errors import InvalidArgument


@dataclass(slots=True)
class WalkRow(JsonForm):
    """One id that a walk has reached."""

    id: int
    # Of the last hop's latest edge to it: the time, and the id that the edge leaves. None with no hop.
    time: int | None = None
    via: int | None = None
    # With most_paths: how many edges of the last hop reach it. newest does not read enough of them to tell.
    paths: int | None = None
    object: Object | None = None
    counts: dict[int, int] = field(default_factory=dict)
    edges_to: dict[int, bool] = field(default_factory=dict)
    rows: dict[str, list["WalkRow"]] = field(default_factory=dict)

    @classmethod
    def from_wire(cls, result: QueryResult) -> list["WalkRow"]:
        """The rows of a walk in a `read_batch` reply."""
        levels = [list(map(_row, result.rows or ()))]
        for nested in result.nested or ():
            parents = levels[0 if nested.parent is None else nested.parent + 1]
            levels.append(list(map(_row, nested.rows)))
            for parent in parents:
                parent.rows[nested.name] = []
            for found, row in zip(nested.rows, levels[-1], strict=True):
                parents[found.parent_row or 0].rows[nested.name].append(row)
        return levels[0]


def _row(found: ResultRow) -> WalkRow:
    stored = None if found.graph_object is None else Object.from_wire(found.graph_object)
    return WalkRow(
        found.id, found.time, found.via, found.paths, stored, found.counts or {}, found.edges_to or {}, {}
    )


def _page(reply: ReadReply) -> Page[WalkRow]:
    return Page(WalkRow.from_wire(reply.results[0]), reply.results[0].cursor, reply.degraded)


class WalkMethods(BatchMethods):
    @operation
    def query(
        self,
        walk: Walk | WalkQuery,
        cursor: Opaque = None,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[Page[WalkRow]]:
        """Runs a walk, in one call. A page of `newest` that is full has a cursor, to pass for the next."""
        if isinstance(walk, Walk):
            walk = walk.as_query(cursor)
        elif not isinstance(walk, WalkQuery):
            raise InvalidArgument(
                f"query takes a walk, such as tao.walk(1).out(2).newest(3), not a {type(walk).__name__}"
            )
        elif cursor is not None:
            walk = replace(walk, cursor=as_cursor(cursor))
        return self._read_batch([walk], strong, ticket, _page)

    @operation
    def shortest_path(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        max_hops: int = 6,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[list[int] | None]:
        """The ids along one shortest path of visible edges, both ends included, or None."""
        query = PathQuery(assoc_type, from_id, to_id, max_hops)
        return self._read_batch([query], strong, ticket, lambda reply: reply.results[0].to_ids or None)
