"""`tao check`."""

from dataclasses import asdict
from typing import Annotated

import typer

from tao.cli.common import DbOption, JsonOption, print_json, printable
from tao.errors import SetupError


def check_command(
    repair: Annotated[
        bool, typer.Option("--repair", help="Put right what can be, taking the rows as the truth.")
    ] = False,
    sample: Annotated[
        int, typer.Option(min=0, max=100_000, help="Entries to compare from each node's cache.")
    ] = 1000,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare counts, inverses, placement, replicas and caches with the rows. Safe under load."""
    from tao.admin.check.run import run_checks
    from tao.cli.cluster import open_cluster

    with open_cluster(db) as cluster:
        report = cluster.in_session(lambda session: run_checks(session, repair=repair, sample=sample))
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
