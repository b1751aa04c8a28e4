"""`tao check`."""

from dataclasses import asdict
from typing import Annotated

import typer

from tao.cli.common.options import DbOption, JsonOption, print_json, printable
from tao.model.errors import SetupError


def check_command(
    repair: Annotated[
        bool, typer.Option("--repair", help="Put right what can be, taking the rows as the truth.")
    ] = False,
    sample: Annotated[
        int, typer.Option(min=0, max=100_000, help="Entries to compare from each node's cache.")
    ] = 1000,
    wait: Annotated[
        float,
        typer.Option(
            min=0,
            max=3600,
            metavar="SECONDS",
            help="How long a cache or replica may trail. An inverse or a transaction gets three times that.",
        ),
    ] = 5.0,
    page_rows: Annotated[
        int, typer.Option(min=2, max=100_000, help="The most rows to read at a time.")
    ] = 5000,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare counts, inverses, indexes, placement, replicas and caches with the rows. Safe under load."""
    from tao.admin.check.options import CheckOptions
    from tao.admin.check.run import run_checks
    from tao.cli.common.cluster import open_cluster

    options = CheckOptions(repair, sample, wait, page_rows)
    with open_cluster(db) as cluster:
        report = cluster.in_session(lambda session: run_checks(session, options))
    left = report.found - report.repaired
    if as_json:
        totals = {"ok": not left, "found": report.found, "repaired": report.repaired}
        problems = list(map(asdict, report.findings))
        print_json(totals | {"checked": report.checked, "skipped": report.skipped, "problems": problems})
    else:
        for finding in report.findings:
            print(printable(f"{'Repaired' if finding.repaired else 'Problem'}: {finding.text}"))
        for skipped in report.skipped:
            print(printable(f"Skipped: {skipped}"))
        print(f"Checked {', '.join(f'{count:,} {what}' for what, count in report.checked.items())}.")
    if left:
        raise SetupError(f"problems found: {left}" + ("" if repair else "; --repair puts most kinds right"))
