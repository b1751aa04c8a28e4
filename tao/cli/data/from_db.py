"""`tao import --from-db` and `tao compare`: an application's own table."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tao.bulk.edgelist.options import DateOrder, ReadOptions, TimeUnit
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import (
    ServerOption,
    ids_are_unsigned,
    open_client,
    print_json,
    printable,
    resolve_type,
)
from tao.cli.common.proposals import Proposal
from tao.model.errors import SetupError

if TYPE_CHECKING:
    from tao.bulk.live.comparing import Comparison
    from tao.bulk.live.edges import TableEdges

RETRY_FOR_S = 60.0

RetryOption = Annotated[
    float,
    typer.Option(
        "--retry-for", min=0, metavar="SECONDS", help="How long to wait out a failover or an overload."
    ),
]


def table_option(name: str, description: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(name, help=description, metavar=metavar, rich_help_panel="From a table", **more)


@dataclass(frozen=True)
class TableOptions:
    from_db: Annotated[
        str | None,
        table_option("--from-db", "Its database, such as mysql://user@host/app. It is only read.", "URL"),
    ] = None
    table: Annotated[str | None, table_option("--table", "Such as follows.", "NAME")] = None
    where: Annotated[str | None, table_option("--where", "Such as 'deleted_at IS NULL'.", "SQL")] = None
    rate: Annotated[
        int | None, table_option("--rate", "Read at most this many rows a second.", "N", min=1)
    ] = None

    @contextmanager
    def open(self, options: ReadOptions, retry_for_s: float) -> Iterator["TableEdges"]:
        from tao.bulk.live.edges import TableEdges
        from tao.bulk.live.table import SourceTable

        if self.from_db is None or self.table is None:
            raise SetupError("name the application's table with both --from-db URL and --table NAME")
        if self.where is not None and not self.where.strip():  # Such as a shell variable that was not set.
            raise SetupError("--where is empty")
        with closing(SourceTable(self.from_db, self.table, self.where, retry_for_s)) as table:
            yield TableEdges(table, options)


def preview_table(source: TableOptions, options: ReadOptions, retry_for_s: float) -> dict[str, Any]:
    from tao.bulk.live.copying import preview
    from tao.cli.common.progress_bar import progress_bar

    with source.open(options, retry_for_s) as edges:
        return preview(edges, source.rate, progress_bar)


def import_table(
    source: TableOptions,
    options: ReadOptions,
    type_: str,
    server: str | None,
    retry_for_s: float,
    restart: bool,
) -> dict[str, Any]:
    from tao.bulk.live.agreement import Agreement
    from tao.bulk.live.checkpoint import Checkpoint
    from tao.bulk.live.copying import copy_table
    from tao.cli.common.progress_bar import progress_bar

    def on_resume(rows: int, goes_on: bool) -> None:
        message = f"Going on after {rows:,} rows. --restart would begin again."
        if not goes_on:
            message = f"Beginning again: the {rows:,} rows imported before no longer match the table."
        print(message, file=sys.stderr)

    with source.open(options, retry_for_s) as edges, open_client(server) as client:
        agreement = Agreement(edges, client, number := resolve_type(client, type_), retry_for_s)
        cluster, understood = client.cluster_id or server, edges.describe(None)
        identity = *edges.table.identity, understood["key"], understood["columns"]
        if options.unsigned_ids:  # A run without it has refused rows that this one must not pass over.
            identity += ("unsigned ids",)
        checkpoint = Checkpoint(
            cluster, number, *identity, options.timezone, options.time_unit, options.dates
        )
        if restart:
            checkpoint.rewind()
        return copy_table(agreement, checkpoint, source.rate, progress_bar, on_resume)


@with_groups
def compare_command(
    *,
    source: TableOptions,
    type_: Annotated[str, typer.Option("--type", metavar="TYPE", help="The type, by number or name.")],
    columns: Annotated[
        str | None, table_option("--columns", "Such as from=user,to=friend,time=since.", "LIST")
    ] = None,
    timezone: Annotated[
        str | None, table_option("--timezone", "Of a DATETIME. Default: UTC.", "ZONE")
    ] = None,
    time_unit: Annotated[TimeUnit | None, table_option("--time-unit", "Of times that are numbers.")] = None,
    dates: Annotated[DateOrder | None, table_option("--dates", "Of text such as 01/02/2024.")] = None,
    max_data: Annotated[
        int | None,
        table_option("--max-data", "The server's limit on data, if it was changed.", "BYTES", min=1),
    ] = None,
    grace: Annotated[
        float, typer.Option(min=0, max=3600, metavar="SECONDS", help="How long a write may be in flight.")
    ] = 5.0,
    time_slack: Annotated[
        float, typer.Option(min=0, max=1e9, metavar="SECONDS", help="Times this close count as equal.")
    ] = 0.0,
    repair: Annotated[bool, typer.Option("--repair", help="Make the type agree with the table.")] = False,
    max_loss: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="The most edges that --repair may remove or overwrite. Default: a tenth."
        ),
    ] = None,
    allow_empty: Annotated[
        bool, typer.Option("--allow-empty", help="Let a table without rows agree with an empty type.")
    ] = False,
    retry_for: RetryOption = RETRY_FOR_S,
    server: ServerOption = None,
    proposal: Proposal,
) -> None:
    """Compare a type with an application's table, which is the truth. Exits 0 only if they agree."""
    import sqlite3

    from tao.bulk.live.agreement import Agreement
    from tao.bulk.live.comparing import Comparison
    from tao.bulk.refusals import describe_refusals
    from tao.cli.common.progress_bar import progress_bar

    if max_loss is not None and not repair:
        raise SetupError("--max-loss needs --repair")
    if not (grace >= 0 and time_slack >= 0):
        raise SetupError("--grace and --time-slack take numbers")
    options = ReadOptions(
        columns=columns,
        timezone=timezone,
        time_unit=time_unit,
        dates=dates,
        max_data=max_data,
        unsigned_ids=ids_are_unsigned(),
    )
    with source.open(options, retry_for) as edges, open_client(server) as client:
        number = resolve_type(client, type_)
        agreement = Agreement(edges, client, number, retry_for, int(1000 * time_slack))
        with closing(Comparison(agreement, progress_bar)) as comparison:
            try:
                comparison.run(source.rate, grace)
            except sqlite3.OperationalError as error:
                raise SetupError(f"cannot write the comparison's file in TMPDIR: {error}") from None
            counts = comparison.counts()
            found = sum(counts.values())
            is_void = not (edges.rows or edges.refusals.count or found or allow_empty)
            report: dict[str, Any] = {
                "type": number,
                "rows": edges.rows,
                "edges": comparison.edges,
                **counts,
                "examples": comparison.examples(),
                **describe_refusals(edges.refusals),
                **edges.describe(agreement.is_symmetric),
                "repaired": 0,
                "agree": not (found or edges.refusals.count or is_void),
            }
            for warning in report["warnings"]:
                print(f"Warning: {printable(warning)}", file=sys.stderr)
            for line in _comparison_lines(report):
                print(printable(line), file=sys.stderr if proposal.as_json else sys.stdout, flush=True)
            if found and repair:
                if not proposal.about(report).accepted(_plan(comparison, report, max_loss, proposal.dry_run)):
                    raise typer.Exit(1)
                repaired = comparison.repair()
                report |= describe_refusals(edges.refusals, agreement.refusals)
                report |= {"repaired": repaired, "agree": repaired == found and not report["refused"]}
                rest = f" {found - repaired:,} still differ." if repaired < found else ""
                refused = "".join(f" The cluster refused {each}." for each in agreement.refusals.examples[:1])
                proposal.about(report).done(f"Repaired {repaired:,} edges.{rest}{refused}")
            elif proposal.as_json:
                print_json(report | {"applied": False})
    raise typer.Exit(0 if report["agree"] else 1)


def _plan(comparison: "Comparison", report: dict[str, Any], max_loss: int | None, dry_run: bool) -> list[str]:
    """Raises SetupError, unless in a dry run, if the repair would lose more than the user has allowed."""
    plan = comparison.plan()
    steps = "Add {missing:,} edges to type {type}, remove {extra:,} and change {different:,}."
    lines = [steps.format(**report | plan)]
    if plan["extra"] < report["extra"]:
        lines.append("No extra edge is removed while a row's ids are refused, since it may be that row's.")
    loss = plan["extra"] + plan["different"]
    if comparison.is_large_loss() if max_loss is None else loss > max_loss:
        refusal = (
            f"--repair would remove {plan['extra']:,} and overwrite {plan['different']:,} of the type's "
            f"{report['edges']:,} edges. Check --from-db, --table, --where, --columns and --timezone. "
            f"If they are right, give --max-loss {loss}"
        )
        if not dry_run:
            raise SetupError(f"nothing was changed, because {refusal}")
        lines.append(f"This would be refused, because {refusal}.")
    return lines


def _comparison_lines(report: dict[str, Any]) -> Iterator[str]:
    for each in report["examples"]:
        fields = (
            f", {name} {row!r} in the table and {edge!r} in tao"
            for name, (row, edge) in each["fields"].items()
        )
        yield f"{each['kind']}: {each['from']} to {each['to']}{''.join(fields)}"
    yield from (f"refused: {reason}" for reason in report["refusals"])
    if report["agree"]:
        outcome = "they agree"
    elif any(report[kind] for kind in ("missing", "extra", "different", "refused")):
        outcome = "{missing:,} missing, {extra:,} extra, {different:,} different"
        outcome += ", and {refused:,} more rows refused" if report["refused"] else ""
    else:
        outcome = "there was nothing to compare. If both should be empty, give --allow-empty"
    counted = f"Compared {report['rows']:,} rows of {report['table']} with {report['edges']:,} edges"
    yield f"{counted} of type {report['type']}: {outcome.format(**report)}."
