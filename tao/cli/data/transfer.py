"""`tao import` and `tao export`."""

import sys
from functools import partial
from typing import Annotated, Any

import typer

from tao.bulk.edgelist.options import DateOrder, Dialect, ReadOptions, TimeUnit
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import (
    JsonOption,
    ServerOption,
    ids_are_unsigned,
    open_client,
    print_json,
    printable,
    resolve_type,
)
from tao.cli.data.from_db import (
    RETRY_FOR_S,
    RetryOption,
    TableOptions,
    import_table,
    preview_table,
    table_option,
)
from tao.model.errors import SetupError

_TYPE_HELP = "The type, by number or name."

ObjectsOption = Annotated[bool, typer.Option("--objects", help="Objects, as JSON lines, instead of edges.")]


def _reading(description: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(
        help=description, metavar=metavar, rich_help_panel="If the file does not show it", **more
    )


@with_groups
def import_command(
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE...", help="Edge lists, a folder of parts, or - for standard input."),
    ] = None,
    type_: Annotated[str | None, typer.Option("--type", metavar="TYPE", help=_TYPE_HELP)] = None,
    objects: ObjectsOption = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the file and show how it is understood. Needs no server.")
    ] = False,
    columns: Annotated[
        str | None, _reading("Such as from,to,-,time (- ignores one), or from=user,to=friend.", "LIST")
    ] = None,
    separator: Annotated[str | None, _reading("space, tab, or punctuation such as ::.", "CHAR")] = None,
    dialect: Annotated[Dialect | None, _reading("Quotes, or the backslashes of mysql --batch.")] = None,
    encoding: Annotated[
        str | None, _reading("Such as cp1252 or gbk; binary keeps the bytes.", "NAME")
    ] = None,
    skip: Annotated[int, _reading("Lines to leave out at the top.", "N", min=0)] = 0,
    time_unit: Annotated[TimeUnit | None, _reading("Of times that are numbers.")] = None,
    dates: Annotated[DateOrder | None, _reading("Of dates such as 01/02/2024.")] = None,
    timezone: Annotated[str | None, _reading("Of dates that name none. Default: UTC.", "ZONE")] = None,
    thousands: Annotated[str | None, _reading("The mark in 1,234 or 1.234, or none.", "CHAR")] = None,
    max_data: Annotated[
        int | None,
        typer.Option(min=1, metavar="BYTES", help="The server's limit on data, if it was changed."),
    ] = None,
    retry_for: RetryOption = RETRY_FOR_S,
    server: ServerOption = None,
    as_json: JsonOption = False,
    *,
    source: TableOptions,
    restart: Annotated[
        bool, table_option("--restart", "Do not go on from where an earlier run stopped.")
    ] = False,
) -> None:
    """Load an edge list or a live table: from, to and optionally time, rank and data. Safe to repeat."""
    from tao.bulk import importer
    from tao.cli.common.progress_bar import progress_bar
    from tao.cli.data.import_report import print_report

    if thousands not in (None, ",", ".", "none"):
        raise SetupError("--thousands takes ',' or '.' or none")
    options = ReadOptions(
        columns=columns,
        separator=separator,
        dialect=dialect,
        encoding=encoding,
        skip=skip,
        time_unit=time_unit,
        dates=dates,
        timezone=timezone,
        thousands=thousands,
        max_data=max_data,
        unsigned_ids=ids_are_unsigned(),
    )
    content: importer.Content[Any] = importer.OBJECTS if objects else importer.EDGES
    if source.from_db is None:
        if restart or source != TableOptions():
            raise SetupError("--table, --where, --rate and --restart need --from-db URL")
        if not paths:
            raise SetupError("name a file or a folder to import, - for standard input, or --from-db URL")
    elif paths:
        raise SetupError("import files or --from-db, not both")
    elif objects or skip or any(each is not None for each in (separator, dialect, encoding, thousands)):
        raise SetupError(
            "--objects, --separator, --dialect, --encoding, --skip and --thousands are for files"
        )
    if dry_run:
        report = (
            importer.check_file(paths, content, options, progress_bar)
            if paths
            else preview_table(source, options, retry_for)
        )
    elif type_ is None:
        raise SetupError("say which type to import into, as in --type 1")
    elif not paths:
        report = import_table(source, options, type_, server, retry_for, restart)
    else:
        with open_client(server) as client:
            client.cluster_map()  # A wrong address fails now, not after a long check and a long wait.
            report = importer.import_file(
                client, paths, resolve_type(client, type_), content, options, retry_for, progress_bar
            )
    print_report(report, dry_run=dry_run, as_json=as_json)


def export_command(
    type_: Annotated[str, typer.Option("--type", metavar="TYPE", help=_TYPE_HELP)],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Compressed if it ends in .gz; - is standard output."
        ),
    ] = "-",
    objects: ObjectsOption = False,
    retry_for: RetryOption = RETRY_FOR_S,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write every edge of a type as CSV, which `tao import` reads back exactly."""
    from tao.bulk.exporter import export_type
    from tao.cli.common.progress_bar import progress_bar

    if as_json and output == "-":
        raise SetupError("--json prints a report, so the rows need --output FILE")
    with open_client(server) as client:
        client.cluster_map()  # A wrong address fails now, not after a long wait.
        number = resolve_type(client, type_)
        # A bar and the rows would overwrite each other on one terminal.
        progress = partial(progress_bar, quiet=output == "-" and sys.stdout.isatty())
        rows = export_type(client, number, output, objects=objects, retry_for_s=retry_for, progress=progress)
    if as_json:
        print_json({"type": number, "rows": rows, "output": output})
    elif output != "-":
        typer.echo(f"Exported {rows:,} rows of type {number} to {printable(output)}.", err=True)
