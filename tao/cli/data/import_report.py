"""What `tao import` prints about a file."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from tao.bulk.importer import PREVIEW_CHARS, Report, name_of
from tao.cli.common.options import printable


def summary_lines(report: Report, path: str) -> Iterator[str]:
    """What an import did, and whatever about it might surprise."""
    yield (
        f"Imported {report['rows']:,} rows from {printable(name_of(path))} into type {report['type']} "
        f"in {report['seconds']:.1f} s."
    )
    if report.get("times"):
        yield f"Times were read as {report['times']}."
        if report["rows_without_time"]:
            yield f"{report['rows_without_time']:,} rows had no time, so new edges got the present one."
    if report.get("ignored_columns"):
        yield f"Ignored: {printable(', '.join(report['ignored_columns']))} (see --columns)."


def dry_run_lines(report: Report) -> Iterator[str]:
    for key, value in report.items():
        if key != "first_rows":
            text = ", ".join(value) if isinstance(value, list) else value
            yield f"{key.replace('_', ' '):<19}{printable(str('none' if text in (None, '') else text))}"
    for row in report["first_rows"]:
        yield "  " + "  ".join(
            f"{key} {_cell(key, value)}" for key, value in row.items() if value is not None
        )
    yield "Nothing was imported: this was a dry run."


def _cell(key: str, value: object) -> str:
    if key == "time" and isinstance(value, int) and abs(value) < 10**13:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=value)
        return moment.isoformat(timespec="milliseconds")
    return printable(str(value)[:PREVIEW_CHARS])
