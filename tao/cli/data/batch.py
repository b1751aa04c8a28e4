"""`tao batch`: several writes in one call."""

from typing import Annotated, Any

import msgspec
import typer

from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, WriteResult, to_values
from tao.cli.common.graph import RequestIdOption
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable
from tao.model.errors import InvalidArgument

_EXAMPLE = '{"action": "PUT", "assoc_type": 1, "from_id": 2, "to_id": 3}'


def batch_command(
    file: Annotated[
        typer.FileBinaryRead,
        typer.Argument(help=f"A JSON object on each line, such as {_EXAMPLE}; - for input."),
    ],
    atomic: Annotated[bool, typer.Option("--atomic", help="All or none. They must share a slot.")] = False,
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


def _parse(line: bytes, number: int) -> EdgeWrite | ObjectWrite:
    try:
        given = msgspec.json.decode(line, type=dict[str, Any])
        kind, actions = (EdgeWrite, EdgeAction) if "assoc_type" in given else (ObjectWrite, ObjectAction)
        if (action := actions.__members__.get(str(given.get("action")).upper())) is None:
            raise InvalidArgument(f"action must be one of {', '.join(actions.__members__)}")
        if isinstance(data := given.get("data"), str):
            given["data"] = data.encode()
        if isinstance(fields := given.get("fields"), dict):
            given["fields"] = to_values(fields)
        given["action"] = action
        write: EdgeWrite | ObjectWrite = kind(**given)
    except (msgspec.DecodeError, TypeError, UnicodeError, InvalidArgument) as error:
        raise InvalidArgument(f"line {number}: {getattr(error, 'message', error)}") from None
    return write


def _describe(result: WriteResult) -> dict[str, object]:
    facts = {name: getattr(result, name) for name in ("applied", "created", "id", "version")}
    return facts | {"error": result.error and f"{result.error.code.name}: {result.error.message}"}
