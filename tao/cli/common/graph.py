"""Arguments and output that `tao assoc` and `tao object` share."""

from base64 import b64encode
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Annotated, NoReturn

import typer
from msgspec.structs import asdict

from tao import Edge
from tao.cli.common.options import print_json, printable

# Lets `-5` through as an argument. A mistyped option then fails as an argument that does not fit.
NEGATIVE_IDS = {"ignore_unknown_options": True}

TypeArgument = Annotated[str, typer.Argument(metavar="TYPE", help="The type's number or name.")]
TypesOption = Annotated[
    list[str] | None,
    typer.Option("--type", metavar="TYPE", help="An edge type's number or name. Repeat it for more."),
]
ObjectTypesOption = Annotated[
    list[str] | None,
    typer.Option("--object-type", metavar="TYPE", help="An object type. Repeat it for more."),
]
FromArgument = Annotated[int, typer.Argument(metavar="FROM", help="The id that the edge leads from.")]
StrongOption = Annotated[bool, typer.Option("--strong", help="Confirm the answer against the database.")]
IdLimitOption = Annotated[
    int | None, typer.Option("--limit", min=0, max=2**31 - 1, metavar="N", help="Default: all.")
]
RequestIdOption = Annotated[
    str | None,
    typer.Option("--request-id", metavar="TEXT", help="Run again with the same id, it takes effect once."),
]
IfVersionOption = Annotated[
    int | None,
    typer.Option("--if-version", metavar="N", help="Only at this version; 0 means only if absent."),
]
IfExistsOption = Annotated[bool, typer.Option("--if-exists", help="Fail with a conflict if it is absent.")]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def report(as_json: bool, value: object, text: str) -> None:
    if as_json:
        print_json(value)
    else:
        print(text)


def report_ids(as_json: bool, ids: Iterable[int]) -> None:
    if as_json:
        print_json(list(ids))
    else:
        for id_ in ids:
            print(id_)


def fail(as_json: bool, value: object, text: str) -> NoReturn:
    """What was asked for is not there. A script still gets its JSON."""
    if as_json:
        print_json(value)
    typer.echo(f"tao: {text}", err=True)
    raise typer.Exit(1)


def blob_json(blob: bytes) -> dict[str, str]:
    return {"base64": b64encode(blob).decode()}


def edge_json(edge: Edge) -> dict[str, object]:
    try:
        return asdict(edge) | {"data": edge.data.decode()}
    except UnicodeDecodeError:
        return asdict(edge) | {"data": blob_json(edge.data)}


def edge_line(edge: Edge) -> str:
    return f"{edge.to_id}\t{show_time(edge.time)}\t{edge.rank}\t{printable(edge.data)}"


def show_time(time_ms: int) -> str:
    try:
        moment = _EPOCH + timedelta(milliseconds=time_ms)
    except OverflowError:  # Any 64-bit number is a time, but not every one is a date.
        return str(time_ms)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
