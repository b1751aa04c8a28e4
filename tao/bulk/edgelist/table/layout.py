"""How a file is laid out, worked out from its first lines: format, separator, header and columns."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import SPACE, FieldSplitter, Quoted, separator_named
from tao.bulk.edgelist.options import Dialect, ReadOptions
from tao.bulk.edgelist.roles import Role
from tao.bulk.edgelist.table import formats
from tao.bulk.edgelist.table.columns import given_columns, named_columns
from tao.bulk.edgelist.table.header import find_table
from tao.bulk.edgelist.table.json_lines import json_table
from tao.bulk.edgelist.table.positions import placed_columns
from tao.bulk.edgelist.table.sample import Columns, Sample, SampleRow
from tao.bulk.edgelist.table.separators import choose_splitter, has_two_numbers, rows_of, unusual_separator
from tao.bulk.edgelist.values.dates import is_date
from tao.bulk.edgelist.values.numbers import is_number

TABLE, JSON_LINES, MATRIX_MARKET = "table", "JSON lines", "Matrix Market"

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_APART = "import them one at a time, or join them with cat if they are pieces of one file"


@dataclass(frozen=True, slots=True)
class FileLayout:
    splitter: FieldSplitter
    table: Sample
    columns: Columns
    first_line: int
    """Where the rows start."""
    format: str = TABLE
    undirected: bool = False
    """The file says so, above its rows."""
    declared_rows: int | None = None


def find_layout(
    lines: list[str], first_line: int, options: ReadOptions, earlier: FileLayout | None = None
) -> FileLayout:
    """`lines` are the start of the input, and the first of them has the number `first_line`.

    `earlier` is the layout of the part before this one.
    """
    separator = separator_named(options.separator) if options.separator else None
    formats.refuse_other_formats(lines, first_line)
    lines = list(lines)
    if lines and _SEPARATOR_LINE.fullmatch(lines[0]):
        lines[0] = "\n"  # A hint for Excel. The rows themselves are better evidence.
    entries = formats.take_matrix_size(lines, first_line)
    splitter: FieldSplitter
    if not separator and (as_json := json_table(lines, first_line, bool(options.columns))):
        (splitter, table), format_ = as_json, JSON_LINES
        start = table.rows[0].line
    else:
        format_ = TABLE if entries is None else MATRIX_MARKET
        splitter = choose_splitter(lines, separator, options)
        rows = rows_of(lines, first_line, splitter)
        if not separator:
            _require_usual_separator(lines, rows, splitter)
        table, start = find_table(rows, lines, first_line, splitter)
    if splitter.dialect is None and any(isinstance(field, Quoted) for field in _telling_fields(table)):
        splitter = replace(splitter, dialect=Dialect.CSV)
    if options.columns:
        columns = given_columns(options.columns, table)
        if "=" not in options.columns:
            _require_whole_data(table, columns, options.columns.count(",") + 1, splitter.separator)
            if earlier:
                _require_same_places(table, columns, earlier.table)
    elif table.header:
        columns = named_columns(table, table.header.line)
    elif entries is not None or formats.is_konect(lines):
        columns = {Role.FROM: 0, Role.TO: 1}
        if entries is None and table.width == 4 and table.holds_times(3):
            columns[Role.TIME] = 3
        table = replace(table, header=SampleRow(0, ["", "", "weight"]))
    elif earlier and earlier.table.header and earlier.table.width == table.width:
        table, columns = _continued(table, splitter.separator, earlier)
    else:
        columns = placed_columns(table, splitter.separator)
    undirected = formats.says_undirected(lines[: start - first_line])
    return FileLayout(splitter, table, columns, start, format_, undirected, entries)


def _require_usual_separator(lines: list[str], rows: list[SampleRow], splitter: FieldSplitter) -> None:
    """Spaces, the last resort, may cut two numbers out of the dates in rows that another mark separates."""
    fits = splitter.separator != SPACE and any(has_two_numbers(row.fields) for row in rows)
    if (
        not fits
        and not any(has_two_numbers(row.fields[:2]) for row in rows)
        and (mark := unusual_separator(lines))
    ):
        raise Refused(f"the rows have an unusual separator: give --separator '{mark}'", rows[0].line)


def _continued(table: Sample, separator: str, earlier: FileLayout) -> tuple[Sample, Columns]:
    """`split` leaves the header in the first piece only. A file that makes sense alone may not be a piece."""
    own = earlier.columns
    with suppress(Refused):
        own = placed_columns(table, separator)
    if own != earlier.columns:
        raise Refused(f"it has no header, and an earlier file's header has the columns otherwise: {_APART}")
    names = [earlier.table.name(column) for column in range(table.width)]
    return replace(table, header=SampleRow(0, names)), own


def _require_same_places(table: Sample, columns: Columns, earlier: Sample) -> None:
    renamed = (
        table.header
        and earlier.header
        and any(table.name(column).lower() != earlier.name(column).lower() for column in columns.values())
    )
    if renamed or (table.rows and earlier.rows and table.width != earlier.width):
        raise Refused(f"its columns are not those of an earlier file, so --columns cannot fit both: {_APART}")


def _require_whole_data(table: Sample, columns: Columns, listed: int, separator: str) -> None:
    """Columns beyond those listed are ignored, but they must not be the rest of a sentence."""
    if table.header or columns.get(Role.DATA) != listed - 1:
        return
    for row in table.rows:
        last, rest = row.fields[listed - 1 : listed], row.fields[listed : listed + 1]
        if not rest or not rest[0].strip() or isinstance(last[0], Quoted) or rest[0].startswith("#"):
            continue
        ragged = len(row.fields) != table.width or any(
            len(other.fields) == listed for other in table.rows[:20]
        )
        spaced = separator == SPACE or (rest[0].startswith(" ") and not last[0].startswith(" "))
        if ragged or (spaced and not is_number(rest[0]) and not is_date(rest[0])):
            raise Refused(
                f"the data {shown(last[0])} may go on in {shown(rest[0])}: put quotes around data that has "
                "the separator in it, or end --columns with a - for each further column",
                row.line,
            )


def _telling_fields(table: Sample) -> list[str]:
    """Names and numbers. `mysql` puts neither in quotes."""
    names = table.header.fields if table.header else []
    return names + [row.fields[0] for row in table.rows[:1] if is_number(row.fields[0])]
