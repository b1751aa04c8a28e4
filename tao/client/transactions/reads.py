"""What an attempt has read from the nodes, and the checks by which its commit shows that nothing changed."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

from msgspec.structs import astuple

from tao.client.requests.retries import NodeTooOld
from tao.messages.public import (
    CountQuery,
    Edge,
    EdgeAction,
    EdgeWrite,
    FindReply,
    FindRequest,
    GraphObject,
    LookupQuery,
    ObjectAction,
    ObjectQuery,
    ObjectWrite,
    PageQuery,
    Query,
    QueryResult,
)
from tao.model.types.inverses import EdgeKey
from tao.model.types.unique import comparable
from tao.model.values import from_values

T = TypeVar("T")
R = TypeVar("R")

ListKey: TypeAlias = tuple[int, int]  # An assoc_type and a from_id.


class PlacedEdge(NamedTuple):
    edge: Edge
    tie_breaker: int


class RemovalProbe(NamedTuple):
    """Asks whether a removal with a time forbids a `keep_newer` PUT of this edge at this time."""

    edge: EdgeKey
    time: int


# None stands for the types' inverses.
Need: TypeAlias = Query | FindRequest | RemovalProbe | None


class Unread(Exception):
    """An answer needs these to be fetched first. The keys only keep one need from being listed twice."""

    def __init__(self, needs: dict[Hashable, Need]) -> None:
        self.needs = needs


class AttemptOver(Exception):
    """The attempt cannot commit, so its function should stop.

    Not a TaoError, since many functions catch those.
    """


def for_each(items: Iterable[T], evaluate: Callable[[T], R]) -> list[R]:
    """Raises one Unread for all that the items lack, so that they cost one round trip together."""
    results, needs = [], dict[Hashable, Need]()
    for item in items:
        try:
            results.append(evaluate(item))
        except Unread as unread:
            needs |= unread.needs
    if needs:
        raise Unread(needs)
    return results


def placed_edges(result: QueryResult) -> list[PlacedEdge]:
    return list(map(PlacedEdge, result.edges or (), result.tie_breakers or ()))


class ReadSet:
    """The first answer about anything stands for the whole attempt. Callers must not change what they get."""

    def __init__(self) -> None:
        self.changed: str | None = None  # What has been seen at two versions, if anything has.
        self.inverses: dict[int, int] | None = None
        self.forbidden: dict[RemovalProbe, bool] = {}
        self.objects: dict[int, GraphObject | None] = {}
        # Each edge that a lookup or a page has told of, with the version that its list then had.
        self._edges: dict[EdgeKey, tuple[PlacedEdge | None, int]] = {}
        self._used_edges: dict[EdgeKey, None] = {}  # The edges that were asked for by id, in order.
        self._list_versions: dict[ListKey, int] = {}  # Of the lists that were counted or paged.
        self._counts: dict[ListKey, int] = {}
        self._pages: dict[Hashable, QueryResult] = {}
        self._finds: dict[Hashable, tuple[FindRequest, FindReply]] = {}
        self._ignores_case: dict[tuple[int, str], bool] = {}

    def edges(self, list_key: ListKey, to_ids: list[int]) -> list[PlacedEdge | None]:
        keys = [EdgeKey(*list_key, to_id) for to_id in to_ids]
        if missing := [key.to_id for key in keys if key not in self._edges]:
            lookup = LookupQuery(*list_key, missing, include_hidden=True)
            raise Unread({("edges", list_key, *missing): Query(lookup=lookup)})
        self._used_edges |= dict.fromkeys(keys)
        return [self._edges[key][0] for key in keys]

    def count(self, list_key: ListKey) -> int:
        if list_key not in self._counts:
            raise Unread({("count", list_key): Query(count=CountQuery(*list_key))})
        return self._counts[list_key]

    def list_version(self, list_key: ListKey) -> int:
        if list_key not in self._list_versions:
            self.count(list_key)
        return self._list_versions[list_key]

    def page(self, query: PageQuery) -> QueryResult:
        if (key := astuple(query)) not in self._pages:
            raise Unread({key: Query(page=query)})
        return self._pages[key]

    def graph_object(self, id_: int) -> GraphObject | None:
        if id_ not in self.objects:
            raise Unread({("object", id_): Query(graph_object=ObjectQuery(id_))})
        return self.objects[id_]

    def find(self, request: FindRequest) -> FindReply:
        if (key := self._key_of(request)) not in self._finds:
            raise Unread({key: request})
        return self._finds[key][1]

    def inverse_of(self, assoc_type: int) -> int | None:
        if self.inverses is None:
            raise Unread({"inverses": None})
        return self.inverses.get(assoc_type)

    def is_forbidden(self, probe: RemovalProbe) -> bool:
        if probe not in self.forbidden:
            raise Unread({probe: probe})
        return self.forbidden[probe]

    def record(self, query: Query, result: QueryResult) -> None:
        about = query.lookup or query.page or query.count
        if about is None:
            assert query.graph_object is not None
            self._record_object(query.graph_object.id, result.graph_object)
            return
        list_key, version = (about.assoc_type, about.from_id), result.list_version
        if version is None or len(result.edges or ()) != len(result.tie_breakers or ()):
            raise NodeTooOld("a node is too old to give the versions that a transaction needs: upgrade it")
        found = {each.edge.to_id: each for each in placed_edges(result)}
        for to_id in query.lookup.to_ids if query.lookup else found:
            self._edges.setdefault(EdgeKey(*list_key, to_id), (found.get(to_id), version))
        if not query.lookup and self._list_versions.setdefault(list_key, version) != version:
            self.changed = describe_list(*list_key)
        elif query.page:
            self._pages.setdefault(astuple(query.page), result)
        elif query.count:
            self._counts[list_key] = result.count or 0

    def record_find(self, request: FindRequest, reply: FindReply) -> None:
        self._ignores_case[request.object_type, request.field] = reply.ignore_case
        self._finds.setdefault(self._key_of(request), (request, reply))
        if reply.graph_object is not None:
            self._record_object(reply.graph_object.id, reply.graph_object)

    def object_checks(self) -> list[ObjectWrite]:
        checks = [
            ObjectWrite(ObjectAction.CHECK, id_, if_version=_version_of(found))
            for id_, found in self.objects.items()
        ]
        return checks + [
            ObjectWrite(
                ObjectAction.CHECK_VALUE,
                object_type=request.object_type,
                fields={request.field: request.value},
                if_version=reply.value_version,
            )
            for request, reply in self._finds.values()
        ]

    def edge_checks(self, room: int) -> list[EdgeWrite]:
        """Checks of the lists and edges that were read.

        If there would be more than `room` checks, one check of a list's version replaces the checks of the
        edges that were read at that version. That is a last resort, since any write to the list then fails
        the check.
        """
        by_list: dict[ListKey, list[EdgeKey]] = {}
        for key in self._used_edges:
            by_list.setdefault(key[:2], []).append(key)
        versions = dict(self._list_versions)
        excess = len(versions) + len(self._used_edges) - room
        for list_key in sorted(by_list, key=lambda each: (each not in versions, -len(by_list[each]))):
            if excess <= 0:
                break
            seen = {self._edges[key][1] for key in by_list[list_key]}
            if list_key not in versions and len(seen) == 1:
                versions[list_key], excess = seen.pop(), excess + 1
            left = [key for key in by_list[list_key] if self._edges[key][1] != versions.get(list_key)]
            excess -= len(by_list[list_key]) - len(left)
            by_list[list_key] = left
        checks = [EdgeWrite(EdgeAction.CHECK_LIST, *key, 0, if_version=at) for key, at in versions.items()]
        for keys in by_list.values():
            for key in keys:
                found = self._edges[key][0]
                checks.append(
                    EdgeWrite(EdgeAction.CHECK, *key, if_version=found.edge.version if found else 0)
                )
        return checks

    def _record_object(self, id_: int, found: GraphObject | None) -> None:
        if _version_of(self.objects.setdefault(id_, found)) != _version_of(found):
            self.changed = f"object {id_}"

    def _key_of(self, request: FindRequest) -> Hashable:
        field = request.object_type, request.field
        [value] = from_values({request.field: request.value}).values()
        return field, comparable(value, self._ignores_case.get(field, False))


def describe_list(assoc_type: int, from_id: int) -> str:
    return f"the list of type {assoc_type} from {from_id}"


def _version_of(found: GraphObject | None) -> int:
    return 0 if found is None else found.version
