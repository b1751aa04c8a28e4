"""`tao assoc`: edges from a shell."""

import os
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any

import typer
from msgspec.structs import asdict

from tao import Order
from tao.cli.common.graph import (
    NEGATIVE_IDS,
    FromArgument,
    IdLimitOption,
    IfExistsOption,
    IfVersionOption,
    RequestIdOption,
    StrongOption,
    TypeArgument,
    edge_json,
    edge_line,
    fail,
    report,
    report_ids,
    show_time,
)
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable, resolve_type
from tao.cli.data import lists
from tao.client.methods.batches import DEFAULT_PAGE_SIZE
from tao.model.errors import InvalidArgument

app = typer.Typer(help="Read and write edges.", no_args_is_help=True)

ToArgument = Annotated[int, typer.Argument(metavar="TO", help="The id that the edge leads to.")]
DataOption = Annotated[str | None, typer.Option(help="The edge's data.")]
DataFileOption = Annotated[
    typer.FileBinaryRead | None, typer.Option(help="Data from a file, or - for input.")
]
TimeOption = Annotated[
    int | None, typer.Option("--time", metavar="MS", help="Unix milliseconds. Default: now.")
]
KeepNewerOption = Annotated[
    bool, typer.Option("--keep-newer", help="With --time: of adds and deletes, the latest wins in any order.")
]


@dataclass
class EdgeTarget:
    """The arguments of a command that changes one edge."""

    type_: TypeArgument
    from_id: FromArgument
    to_id: ToArgument
    if_version: IfVersionOption = None
    if_exists: IfExistsOption = False
    request_id: RequestIdOption = None
    server: ServerOption = None
    as_json: JsonOption = False

    def write(self, method: str, *args: object, **options: object) -> Any:
        """Calls the client's method of this name on the edge."""
        with open_client(self.server) as client:
            edge = resolve_type(client, self.type_), self.from_id, self.to_id
            return getattr(client, method)(
                *edge,
                *args,
                if_version=self.if_version,
                if_exists=self.if_exists,
                request_id=self.request_id,
                **options,
            )

    def report(self, applied: bool, done: str, absent: str = "no such edge") -> None:
        if not applied:
            fail(self.as_json, {"applied": False}, absent)
        report(self.as_json, {"applied": True}, done)


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def add(
    edge: EdgeTarget,
    data: DataOption = None,
    data_file: DataFileOption = None,
    time: TimeOption = None,
    rank: Annotated[int | None, typer.Option(help="Default: 0 for a new edge.")] = None,
    keep_newer: KeepNewerOption = False,
) -> None:
    """Create an edge, or update it and set its time. Data and rank stay unless given."""
    if keep_newer and time is None:
        raise InvalidArgument("--keep-newer needs --time")
    result = edge.write("put_assoc", _data_of(data, data_file), time=time, rank=rank, keep_newer=keep_newer)
    value = {"applied": result.applied, "id": result.id, "version": result.version, "created": result.created}
    saved = f"saved edge {result.id}, version {result.version}"
    report(edge.as_json, value, saved if result.applied else "nothing to do")


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def delete(
    edge: EdgeTarget,
    time: Annotated[
        int | None, typer.Option("--time", metavar="MS", help="When it was removed, for --keep-newer.")
    ] = None,
    keep_newer: KeepNewerOption = False,
) -> None:
    """Remove an edge. It is no failure if there is none."""
    if keep_newer != (time is not None):
        raise InvalidArgument("give both --time and --keep-newer, or neither")
    applied = edge.write("delete_assoc", time=time, keep_newer=keep_newer)
    absent = "no such edge, or a newer one" if keep_newer else "no such edge"
    report(edge.as_json, {"applied": applied}, "deleted" if applied else absent)


@app.command(context_settings=NEGATIVE_IDS)
def get(
    type_: TypeArgument,
    from_id: FromArgument,
    to_id: ToArgument,
    hidden: Annotated[bool, typer.Option("--hidden", help="Show it even if it is hidden.")] = False,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show one edge. Exits 1 if there is none."""
    with open_client(server) as client:
        edge = client.get_edge(
            resolve_type(client, type_), from_id, to_id, include_hidden=hidden, strong=strong
        )
    if edge is None:
        fail(as_json, None, "no such edge")
    shown = asdict(edge) | {"time": f"{show_time(edge.time)} ({edge.time})", "data": printable(edge.data)}
    report(as_json, edge_json(edge), "\n".join(f"{name:<11}{value}" for name, value in shown.items()))


@app.command("list", context_settings=NEGATIVE_IDS)
def list_(
    type_: TypeArgument,
    from_id: FromArgument,
    limit: Annotated[int, typer.Option(min=0, metavar="N", help="The most to show.")] = 100,
    all_: Annotated[bool, typer.Option("--all", help="Show all, whatever the limit.")] = False,
    offset: Annotated[int, typer.Option(min=0, metavar="N", help="Skip this many.")] = 0,
    oldest_first: Annotated[bool, typer.Option("--oldest-first", help="Reverse the order.")] = False,
    by_rank: Annotated[bool, typer.Option("--by-rank", help="Highest rank first.")] = False,
    min_rank: Annotated[int | None, typer.Option(metavar="N", help="At least this rank, by rank.")] = None,
    high: Annotated[int | None, typer.Option(metavar="MS", help="No later than this time.")] = None,
    low: Annotated[int | None, typer.Option(metavar="MS", help="No earlier than this time.")] = None,
    hidden: Annotated[bool, typer.Option("--hidden", help="List the hidden edges instead.")] = False,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List edges, newest first, one a line: to id, time, rank and data, with tabs between."""
    order = Order.OLDEST_FIRST if oldest_first else Order.NEWEST_FIRST
    if by_rank or min_rank is not None:
        if oldest_first:
            raise InvalidArgument("--oldest-first does not go with --by-rank or --min-rank")
        order = Order.BY_RANK
    found = []
    with open_client(server) as client:
        assoc_type, cursor, shown = resolve_type(client, type_), None, 0
        while all_ or shown < limit:
            size = DEFAULT_PAGE_SIZE if all_ else min(limit - shown, DEFAULT_PAGE_SIZE)
            page = client.page_assocs(
                assoc_type,
                from_id,
                size,
                cursor=cursor,
                order=order,
                high=high,
                low=low,
                min_rank=min_rank,
                offset=0 if cursor else offset,
                hidden=hidden,
                strong=strong,
            )
            for edge in page.items:
                if as_json:
                    found.append(edge_json(edge))
                else:
                    print(edge_line(edge))
            shown += len(page.items)
            if (cursor := page.cursor) is None:
                break
    if as_json:
        print_json(found)
    elif cursor:
        typer.echo(f"tao: stopped at {limit}; --all shows any more", err=True)


@app.command(context_settings=NEGATIVE_IDS)
def count(
    type_: TypeArgument,
    from_id: FromArgument,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Count a list's edges."""
    with open_client(server) as client:
        total = client.get_assoc_count(resolve_type(client, type_), from_id, strong=strong)
    report(as_json, {"count": total}, str(total))


@app.command(context_settings=NEGATIVE_IDS)
def intersect(
    type_: TypeArgument,
    from_id: FromArgument,
    other_type: Annotated[str, typer.Argument(metavar="OTHER_TYPE", help="The other list's type.")],
    other_id: Annotated[int, typer.Argument(metavar="OTHER_FROM", help="The other list's id.")],
    limit: IdLimitOption = None,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the ids that two lists share, such as mutual friends."""
    with open_client(server) as client:
        both = resolve_type(client, type_), from_id, resolve_type(client, other_type), other_id
        report_ids(as_json, islice(client.intersect(*both, strong=strong), limit))


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def touch(edge: EdgeTarget, time: TimeOption = None) -> None:
    """Set an edge's time."""
    edge.report(edge.write("refresh_update_time", time=time), "time set")


@app.command("rank", context_settings=NEGATIVE_IDS)
@with_groups
def set_rank(
    edge: EdgeTarget, rank: Annotated[int, typer.Argument(metavar="RANK", help="Higher comes first.")]
) -> None:
    """Set an edge's rank."""
    edge.report(edge.write("set_assoc_rank", rank), "rank set")


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def set_data(edge: EdgeTarget, data: DataOption = None, data_file: DataFileOption = None) -> None:
    """Replace an edge's data, and leave it in its place."""
    if (raw := _data_of(data, data_file)) is None:
        raise InvalidArgument("give --data or --data-file")
    edge.report(edge.write("set_assoc_data", raw), "data set")


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def hide(edge: EdgeTarget) -> None:
    """Leave an edge out of lists and counts, but keep it."""
    edge.report(edge.write("hide_assoc"), "hidden", "no such visible edge")


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def restore(edge: EdgeTarget) -> None:
    """Put a hidden edge back in its old place."""
    edge.report(edge.write("restore_assoc"), "restored", "no such hidden edge")


@app.command(context_settings=NEGATIVE_IDS)
@with_groups
def change_type(
    edge: EdgeTarget, new_type: Annotated[str, typer.Argument(metavar="NEW_TYPE", help="Its number or name.")]
) -> None:
    """Move an edge to another type's list, replacing any edge there."""
    with open_client(edge.server) as client:
        number = resolve_type(client, new_type)
    edge.report(edge.write("change_assoc_type", number), "type changed")


@app.command(context_settings=NEGATIVE_IDS)
def recount(
    type_: TypeArgument,
    from_id: FromArgument,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """After editing the database directly: recount a list, and make every node forget it."""
    with open_client(server) as client:
        assoc_type = resolve_type(client, type_)
        client.invalid(assoc_type, from_id, request_id=request_id)
        total = client.get_assoc_count(assoc_type, from_id)
    report(as_json, {"count": total}, str(total))


def _data_of(data: str | None, data_file: typer.FileBinaryRead | None) -> bytes | None:
    if data is not None and data_file is not None:
        raise InvalidArgument("give --data or --data-file, not both")
    return data_file.read() if data_file else None if data is None else os.fsencode(data)


app.command("combine")(lists.combine_command)
app.command("pop", context_settings=NEGATIVE_IDS)(lists.pop_command)
app.command("clear", context_settings=NEGATIVE_IDS)(lists.clear_command)
