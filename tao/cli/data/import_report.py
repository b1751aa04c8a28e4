"""What `tao import` prints about a file or a table."""

import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from tao.bulk.edgelist.parts import name_of
from tao.bulk.importer import PREVIEW_CHARS, Report
from tao.cli.common.options import print_json, printable
from tao.model.errors import SetupError


def print_report(report: Report, *, dry_run: bool, as_json: bool) -> None:
    """Then raises SetupError if the import was not whole."""
    if as_json:
        print_json(report)
    else:
        print(*(_dry_run_lines(report) if dry_run else _summary_lines(report)), sep="\n", flush=True)
        for warning in report["warnings"]:
            print(f"Warning: {printable(warning)}", file=sys.stderr)
    if report.get("kept_without_row"):
        raise SetupError(
            f"the rows of {report['kept_without_row']:,} edges went from {report['table']} at once, "
            "as if it had been emptied, so those edges were kept: check the table, and run `tao compare`"
        )
    if count := report.get("refused"):
        rows = "1 row was refused:" if count == 1 else f"{count:,} rows were refused. The first:"
        raise SetupError(f"{rows} {report['refusals'][0]}")


def _refusal_lines(report: Report) -> Iterator[str]:
    return (f"refused: {printable(reason)}" for reason in report.get("refusals", ()))


def _origin(report: Report) -> str:
    if "table" in report:
        return f"table {report['table']}"
    files = report["files"]
    return name_of(files[0]) if len(files) == 1 else f"{len(files):,} files"


def _summary_lines(report: Report) -> Iterator[str]:
    """What an import did, and whatever about it might surprise."""
    origin = printable(_origin(report))
    yield (
        f"Imported {report['rows']:,} rows from {origin} into type {report['type']} "
        f"in {report['seconds']:.1f} s."
    )
    if "table" in report:
        yield f"Columns: {printable(report['columns'])}."
        if report["changed_meanwhile"]:
            yield f"{report['changed_meanwhile']:,} rows changed while they were copied, and were read again."
        if report["unsettled"]:
            yield f"{report['unsettled']:,} of them kept changing: run `tao compare`."
    if report.get("direction"):
        yield f"Edges lead {printable(report['direction'])}."
    if report.get("times"):
        yield f"Times were read as {report['times']}."
    if report.get("ignored_columns"):
        yield f"Ignored: {printable(', '.join(report['ignored_columns']))} (see --columns)."
    yield from _refusal_lines(report)


def _dry_run_lines(report: Report) -> Iterator[str]:
    for key, value in report.items():
        if key == "files":
            yield f"{'input':<19}{printable(_origin(report))}"
        elif key not in ("first_rows", "warnings", "refusals"):
            text = ", ".join(value) if isinstance(value, list) else value
            yield f"{key.replace('_', ' '):<19}{printable(str('none' if text in (None, '') else text))}"
    for row in report["first_rows"]:
        yield "  " + "  ".join(
            f"{key} {_cell(key, value)}" for key, value in row.items() if value is not None
        )
    yield from _refusal_lines(report)
    yield "Nothing was imported: this was a dry run."


def _cell(key: str, value: object) -> str:
    if key == "time" and isinstance(value, int) and abs(value) < 10**13:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=value)
        return moment.isoformat(timespec="milliseconds")
    return printable(str(value)[:PREVIEW_CHARS])
