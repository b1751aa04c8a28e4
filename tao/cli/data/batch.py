"""`tao batch` and `tao read`: several writes, or several reads, in one call."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Annotated, Any

import msgspec
import typer

from tao import (
    CountQuery,
    EdgeAction,
    EdgeWrite,
    LookupQuery,
    Object,
    ObjectAction,
    ObjectQuery,
    ObjectWrite,
    Order,
    PageQuery,
    QueryResult,
    WriteResult,
    to_values,
)
from tao.cli.common.graph import RequestIdOption, StrongOption, edge_json
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable
from tao.cli.data.objects import object_json
from tao.model.errors import InvalidArgument

_EXAMPLE = '{"action": "PUT", "assoc_type": 1, "from_id": 2, "to_id": 3}'
_READ_EXAMPLE = '{"query": "count", "assoc_type": 1, "from_id": 2}'

_Query = CountQuery | LookupQuery | PageQuery | ObjectQuery
_QUERIES: dict[str, type[_Query]] = {
    "count": CountQuery,
    "lookup": LookupQuery,
    "page": PageQuery,
    "object": ObjectQuery,
}


def batch_command(
    file: Annotated[
        typer.FileBinaryRead,
        typer.Argument(help=f"A JSON object on each line, such as {_EXAMPLE}; - for input."),
    ],
    atomic: Annotated[
        bool, typer.Option("--atomic", help="All or none. A CHECK that fails stops them all.")
    ] = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make several writes in one call. A line with no assoc_type writes an object. Exits 1 if any fails."""
    writes = {number: _parse(line, number) for number, line in enumerate(file, 1) if line.strip()}
    edges = {number: write for number, write in writes.items() if isinstance(write, EdgeWrite)}
    objects = {number: write for number, write in writes.items() if isinstance(write, ObjectWrite)}
    with open_client(server) as client:
        reply = client.write_batch(edges.values(), objects.values(), atomic=atomic, request_id=request_id)
    results = dict(sorted(zip([*edges, *objects], reply.edges + reply.objects, strict=True)))
    if as_json:
        print_json(list(map(_describe, results.values())))
    else:
        for number, result in results.items():
            said = "created" if result.created else "applied" if result.applied else "nothing to do"
            print(printable(f"line {number}: {_describe(result)['error'] or said}"))
    if any(result.error for result in results.values()):
        raise typer.Exit(1)


def read_command(
    file: Annotated[
        typer.FileBinaryRead,
        typer.Argument(help=f"A JSON object on each line, such as {_READ_EXAMPLE}; - for input."),
    ],
    atomic: Annotated[bool, typer.Option("--atomic", help="See all of an atomic batch, or none.")] = False,
    strong: StrongOption = False,
    server: ServerOption = None,
) -> None:
    """Make count, lookup, page and object queries in one call. Prints a line of JSON for each."""
    queries = [_parse_query(line, number) for number, line in enumerate(file, 1) if line.strip()]
    with open_client(server) as client:
        reply = client.read_batch(queries, atomic=atomic, strong=strong)
    for query, result in zip(queries, reply.results, strict=True):
        print(json.dumps(_answer(query, result)))


def _parse_query(line: bytes, number: int) -> _Query:
    with _naming_line(number):
        given = msgspec.json.decode(line, type=dict[str, Any])
        if (kind := _QUERIES.get(str(given.pop("query", None)).lower())) is None:
            raise InvalidArgument(f"query must be one of {', '.join(_QUERIES)}")
        if "order" in given:
            given["order"] = _member(Order, "order", given["order"])
        return kind(**given)


def _answer(query: _Query, result: QueryResult) -> dict[str, object]:
    if isinstance(query, CountQuery):
        return {"count": result.count}
    if isinstance(query, ObjectQuery):
        return {"object": result.graph_object and object_json(Object.from_wire(result.graph_object))}
    return (
        {"to_ids": result.to_ids} if query.ids_only else {"edges": list(map(edge_json, result.edges or ()))}
    )


@contextmanager
def _naming_line(number: int) -> Iterator[None]:
    try:
        yield
    except (msgspec.DecodeError, TypeError, UnicodeError, InvalidArgument) as error:
        raise InvalidArgument(f"line {number}: {getattr(error, 'message', error)}") from None


def _member(kind: type[Enum], what: str, name: object) -> Enum:
    if (found := kind.__members__.get(str(name).upper())) is None:
        raise InvalidArgument(f"{what} must be one of {', '.join(kind.__members__)}")
    return found


def _parse(line: bytes, number: int) -> EdgeWrite | ObjectWrite:
    with _naming_line(number):
        given = msgspec.json.decode(line, type=dict[str, Any])
        kind, actions = (EdgeWrite, EdgeAction) if "assoc_type" in given else (ObjectWrite, ObjectAction)
        given["action"] = _member(actions, "action", given.get("action"))
        if isinstance(data := given.get("data"), str):
            given["data"] = data.encode()
        if isinstance(fields := given.get("fields"), dict):
            given["fields"] = to_values(fields)
        write: EdgeWrite | ObjectWrite = kind(**given)
    return write


def _describe(result: WriteResult) -> dict[str, object]:
    facts = {name: getattr(result, name) for name in ("applied", "created", "id", "version")}
    return facts | {"error": result.error and f"{result.error.code.name}: {result.error.message}"}
