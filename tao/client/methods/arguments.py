"""Queries and writes as callers give them, made into what the IDL has.

A query or a write takes whatever the matching method takes. The caller's own record keeps its values. Only
what the client needs in order to route a call is checked here, since the codec names any other wrong value.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

from msgspec.structs import replace

from tao.client.walks.description import Walk
from tao.messages.json_forms import from_text
from tao.messages.public import (
    CombineQuery,
    CountQuery,
    EdgeWrite,
    IntersectQuery,
    ListId,
    LookupQuery,
    ObjectQuery,
    ObjectWrite,
    PageQuery,
    PathQuery,
    Query,
    Value,
    WalkQuery,
)
from tao.model.errors import InvalidArgument
from tao.model.values import Scalar, to_values

T = TypeVar("T")

AnyQuery: TypeAlias = (
    CountQuery
    | LookupQuery
    | PageQuery
    | ObjectQuery
    | IntersectQuery
    | CombineQuery
    | Walk
    | WalkQuery
    | PathQuery
    | Query
)
Lists: TypeAlias = Iterable[tuple[int, int] | ListId]
# A cursor or a ticket, or the text that stands for it in JSON.
Opaque: TypeAlias = bytes | str | None

_QUERY_KINDS = {
    "count": CountQuery,
    "lookup": LookupQuery,
    "page": PageQuery,
    "graph_object": ObjectQuery,
    "intersect": IntersectQuery,
    "combine": CombineQuery,
    "walk": WalkQuery,
    "path": PathQuery,
}


def listed(name: str, items: Iterable[T]) -> list[T]:
    if isinstance(items, str):  # It would give an item for each letter.
        raise InvalidArgument(f"{name} takes a list, not one string")
    if not (hasattr(items, "__iter__") or hasattr(items, "__getitem__")):
        raise InvalidArgument(f"{name} takes a list, not {type(items).__name__}")
    return list(items)


def as_bytes(data: bytes | str) -> bytes:
    try:
        return data.encode(errors="surrogateescape") if isinstance(data, str) else data
    except UnicodeError:
        raise InvalidArgument("data cannot be encoded as UTF-8") from None


def as_cursor(cursor: Opaque) -> bytes | None:
    return None if cursor is None else from_text(cursor)


def as_values(fields: Mapping[str, Scalar] | Mapping[str, Value]) -> dict[str, Value]:
    if not hasattr(fields, "items"):
        raise InvalidArgument(f"fields takes a dict, not {type(fields).__name__}")
    return {
        name: value if isinstance(value, Value) else to_values({name: value})[name]
        for name, value in fields.items()
    }


def as_list_ids(name: str, lists: Lists) -> list[ListId]:
    named = []
    for each in listed(name, lists):
        if not isinstance(each, ListId):
            pair = list(each) if isinstance(each, Iterable) else []
            if len(pair) != 2:
                raise InvalidArgument(f"give each list of {name} as (assoc_type, from_id), such as [(1, 42)]")
            each = ListId(*pair)
        named.append(each)
    return named


def as_query(query: AnyQuery) -> Query:
    match query:
        case ObjectQuery():
            return Query(graph_object=query)
        case PageQuery():
            return Query(page=_with_cursor(query))
        case LookupQuery():
            if type(query.to_ids) is not list:
                query = replace(query, to_ids=listed("to_ids", _kept(query, "to_ids")))
            return Query(lookup=query)
        case CountQuery():
            return Query(count=query)
        case IntersectQuery():
            return Query(intersect=_with_cursor(query))
        case CombineQuery():
            lists = {name: as_list_ids(name, _kept(query, name)) for name in ("all_of", "any_of", "none_of")}
            return Query(combine=replace(query, cursor=as_cursor(query.cursor), **lists))
        case Walk():
            return Query(walk=query.as_query())
        case WalkQuery():
            if type(query.from_ids) is not list:
                query = replace(query, from_ids=listed("from_ids", _kept(query, "from_ids")))
            return Query(walk=_with_cursor(query))
        case PathQuery():
            return Query(path=query)
        case Query():
            return as_query(_only_member(query))
    raise InvalidArgument(f"a {type(query).__name__} is not a query")


def as_edge_writes(writes: Iterable[EdgeWrite]) -> list[EdgeWrite]:
    edges = _each_a("edges", writes, EdgeWrite)
    for index, write in enumerate(edges):
        if isinstance(write.data, str):
            edges[index] = replace(write, data=as_bytes(write.data))
    return edges


def as_object_writes(writes: Iterable[ObjectWrite]) -> list[ObjectWrite]:
    objects = _each_a("objects", writes, ObjectWrite)
    for index, write in enumerate(objects):
        if write.remove_fields is not None:
            write = replace(write, remove_fields=listed("remove_fields", _kept(write, "remove_fields")))
        objects[index] = write if write.fields is None else replace(write, fields=as_values(write.fields))
    return objects


def _each_a(name: str, given: Iterable[T], kind: type) -> list[T]:
    items = listed(name, given)
    for index, item in enumerate(items):
        if not isinstance(item, kind):
            raise InvalidArgument(
                f"request.{name}[{index}] must be {kind.__name__}, not {type(item).__name__}"
            )
    return items


def _only_member(query: Query) -> AnyQuery:
    names = [name for name in _QUERY_KINDS if getattr(query, name) is not None]
    if len(names) != 1:
        raise InvalidArgument(f"a Query must have exactly one field set, not {len(names)}")
    member: AnyQuery = getattr(query, names[0])
    if not isinstance(member, kind := _QUERY_KINDS[names[0]]):
        raise InvalidArgument(f"Query.{names[0]} must be {kind.__name__}, not {type(member).__name__}")
    return member


def _with_cursor(query: Any) -> Any:
    return query if query.cursor is None else replace(query, cursor=as_cursor(query.cursor))


def _kept(record: object, name: str) -> Any:
    """An iterator is replaced by its items, or the record would be empty if it were used again."""
    if isinstance(value := getattr(record, name), Iterator):
        setattr(record, name, value := list(value))
    return value
