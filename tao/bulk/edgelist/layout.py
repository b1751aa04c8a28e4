"""How a file is laid out, worked out from its first lines: separator, header and first row."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import dropwhile

from tao.bulk.edgelist.columns import Columns, Sample, SampleRow, found_columns, given_columns
from tao.bulk.edgelist.data import could_be_mysql
from tao.bulk.edgelist.dates import is_date
from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import (
    SEPARATORS,
    SPACE,
    FieldSplitter,
    Quoted,
    is_comment,
    is_filler,
    separator_named,
)
from tao.bulk.edgelist.roles import Role, role_named
from tao.bulk.edgelist.numbers import is_number
from tao.bulk.edgelist.options import Dialect, ReadOptions

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_OUTER_SEPARATORS = ",;\t"
# A few lines settle the separator, and each candidate costs a pass over them.
_TRIAL_LINES = 100


@dataclass(frozen=True, slots=True)
class FileLayout:
    splitter: FieldSplitter
    table: Sample
    columns: Columns
    first_line: int
    """Where the rows start."""


def find_layout(lines: list[str], first_line: int, options: ReadOptions) -> FileLayout:
    """`lines` are the start of the input, and the first of them has the number `first_line`."""
    lines = list(lines)
    separator = separator_named(options.separator) if options.separator else None
    if lines and _SEPARATOR_LINE.fullmatch(lines[0]):
        lines[0] = "\n"  # A hint for Excel. The rows themselves are better evidence.
    if lines and lines[0].startswith("%%MatrixMarket"):
        _drop_matrix_size(lines)
    splitter = _choose_splitter(lines, separator, options)
    rows = _rows_of(lines, first_line, splitter)
    table, start = _find_table(rows, lines, first_line, splitter)
    if splitter.dialect is None and any(isinstance(field, Quoted) for field in _telling_fields(table)):
        splitter = replace(splitter, dialect=Dialect.CSV)
    columns = given_columns(options.columns, table) if options.columns else found_columns(table)
    return FileLayout(splitter, table, columns, start)


def _drop_matrix_size(lines: list[str]) -> None:
    """Matrix Market's first row looks like an edge, but is the matrix's size."""
    for index, line in enumerate(lines):
        if not is_comment(line) and not is_filler(line):
            lines[index] = "\n"
            return


def _rows_of(lines: list[str], first_line: int, splitter: FieldSplitter) -> list[SampleRow]:
    rows = []
    numbered = enumerate(lines, first_line)
    more = (line for _, line in numbered)
    for number, line in numbered:
        if not is_comment(line) and not is_filler(line):
            try:
                rows.append(SampleRow(number, splitter.split(line, more)))
            except Refused:
                # The reader reports it, if this turns out to be the right splitter and the line a row.
                rows.append(SampleRow(number, replace(splitter, dialect=Dialect.MYSQL).split(line, iter(()))))
    return rows


def _has_two_numbers(fields: list[str]) -> bool:
    return sum(map(is_number, fields)) >= 2


def _names_both_ends(fields: list[str]) -> bool:
    return {Role.FROM, Role.TO} <= set(map(role_named, fields))


def _usual_width(rows: list[SampleRow]) -> tuple[int, int]:
    """The commonest number of fields among rows that could be edges, and how many rows have it."""
    widths = Counter(len(row.fields) for row in rows if _has_two_numbers(row.fields))
    return widths.most_common(1)[0] if widths else (0, 0)


def _choose_splitter(lines: list[str], separator: str | None, options: ReadOptions) -> FieldSplitter:
    if options.dialect is Dialect.MYSQL:
        separator = separator or "\t"
    candidates = [
        _splitter(one, lines, options) for one in ([separator] if separator else SEPARATORS.values())
    ]
    trial = list(dropwhile(lambda line: is_comment(line) or is_filler(line), lines))[:_TRIAL_LINES]

    def fit(splitter: FieldSplitter) -> tuple[bool, int, bool, int]:
        rows = _rows_of(trial, 1, splitter)
        if splitter.separator == "\t" and not any("\t" in line for line in trial):
            return False, 0, False, 0
        width, edges = _usual_width(rows)
        named = any(width in (0, len(row.fields)) and _names_both_ends(row.fields) for row in rows)
        # Cutting `1,5;2;3,5` at its decimal commas leaves two numbers too, but not the first two.
        leads = splitter.separator != SPACE and any(_has_two_numbers(row.fields[:2]) for row in rows)
        # With no edge in sight, the widest split gives the most helpful message.
        return named, edges, leads, 0 if edges or not rows else len(rows[-1].fields)

    best = max(candidates, key=fit)
    settled = separator or (options.columns and fit(best)[1]) or _has_decimal_commas(_rows_of(trial, 1, best))
    if not settled:
        for outer in _OUTER_SEPARATORS:
            if wrapped := _as_wrapped(trial, FieldSplitter(outer)):
                return wrapped
    return best


def _has_decimal_commas(rows: list[SampleRow]) -> bool:
    """True of `1;2;0,5`, which is not a cell that holds `1;2;0` and another that holds 5."""
    return any(
        all(map(is_number, row.fields)) and "," in "".join(row.fields[2:]) and "," not in row.fields[1]
        for row in rows
    )


def _splitter(separator: str, lines: list[str], options: ReadOptions) -> FieldSplitter:
    dialect = options.dialect or Dialect.CSV
    if separator == "\t" and options.dialect is None:
        fields = [field for line in lines for field in line.rstrip("\r\n").split("\t", 100)]
        quoted_header = bool(lines) and lines[0].startswith('"')
        if quoted_header or not all(map(could_be_mysql, lines)):
            dialect = Dialect.CSV
        elif "NULL" in fields or "\\N" in fields:
            dialect = Dialect.MYSQL
        else:
            return FieldSplitter(separator, None)
    line_end = next((end for end in ("\r\n", "\r") if lines and lines[0].endswith(end)), "\n")
    return FieldSplitter(separator, dialect, line_end)


def _as_wrapped(lines: list[str], outer: FieldSplitter) -> FieldSplitter | None:
    """A splitter for rows that a spreadsheet held in its first column, if that is what these are."""
    rows = _rows_of(lines, 1, outer)
    if _usual_width(rows)[1] or len({len(row.fields) for row in rows}) != 1:
        return None
    if len(rows[0].fields) == 1 and not all(isinstance(row.fields[0], Quoted) for row in rows):
        return None
    cells = [row.fields[0] for row in rows]
    for separator in SEPARATORS.values():
        if separator in cells[-1] and _usual_width(_rows_of(cells, 1, FieldSplitter(separator)))[1]:
            return FieldSplitter(separator, outer=outer)
    return None


def _find_table(
    rows: list[SampleRow], lines: list[str], first_line: int, splitter: FieldSplitter
) -> tuple[Sample, int]:
    """The table, and the line at which its rows start. What is above the header is a title."""
    if header := _header_over_row_numbers(rows):
        return Sample(header, rows[1:], len(header.fields)), rows[1].line
    width, _ = _usual_width(rows)
    first_edge = next((n for n, row in enumerate(rows) if _could_be_a_row(row.fields, width)), len(rows))
    at = _header_index(rows, first_edge, width)
    if at is not None:
        header, body = rows[at], rows[at + 1 :]
        return Sample(header, body, len(header.fields)), body[0].line if body else header.line + 1
    if not width:
        raise _no_edges(rows)
    body = rows[first_edge:]
    above = lines[: body[0].line - first_line]
    return Sample(_commented_header(above, first_line, splitter, width), body, width), body[0].line


def _header_over_row_numbers(rows: list[SampleRow]) -> SampleRow | None:
    """pandas and R number their rows, under a header that looks like a row or is a field short."""
    if len(rows) < 2 or not rows[1].fields:
        return None
    names, first = rows[0].fields, rows[1].fields
    if first[0] == "0" and len(first) > 2 and names == ["", *map(str, range(len(first) - 1))]:
        return rows[0]
    all_quoted = all(isinstance(field, Quoted) for field in (*names, first[0]))
    if all_quoted and len(names) == len(first) - 1 > 1 and not any(map(is_number, names)):
        return None if isinstance(first[1], Quoted) else SampleRow(rows[0].line, ["", *names])
    return None


def _could_be_a_row(fields: list[str], width: int) -> bool:
    """True of damaged rows too, which must be refused and not skipped as titles."""
    numbers = [is_number(field) for field in fields]
    if any(numbers[:1]) or not any(char.isalpha() for field in fields for char in field):
        return True
    return any(numbers) and len(fields) == width and all(map(str.strip, fields[:2]))


def _header_index(rows: list[SampleRow], first_edge: int, width: int) -> int | None:
    # A title may look like a row, so a header that names both ends counts even below one.
    sure = (n for n, row in enumerate(rows) if len(row.fields) == width and _has_two_numbers(row.fields))
    first_sure = next(sure, len(rows))
    for index in range(first_sure):
        if _names_both_ends(rows[index].fields):
            return index
    # Details such as "Rows,2" look like damaged rows, but not if a header follows them.
    below_details = [first_sure - 1] if first_edge < first_sure < len(rows) else []
    widths = {width, *(_filled_width(row.fields) for row in rows[first_sure : first_sure + 1])}
    for index in [*range(first_edge - 1, -1, -1), *below_details]:
        fields = rows[index].fields
        names = [field for field in fields if field.strip()]
        fits = widths & {len(fields), _filled_width(fields)} if width else any(map(role_named, names))
        if len(names) >= 2 and fits and not _could_be_a_row(fields, width) and not any(map(is_date, names)):
            return index
    return None


def _filled_width(fields: list[str]) -> int:
    return max((count for count, field in enumerate(fields, 1) if field.strip()), default=0)


def _commented_header(
    above: list[str], first_line: int, splitter: FieldSplitter, width: int
) -> SampleRow | None:
    """A header such as SNAP's `# FromNodeId  ToNodeId`."""
    for index in range(len(above) - 1, -1, -1):
        if is_comment(above[index]) and '"' not in above[index]:
            text = above[index].lstrip("#% \t")
            for names in (
                splitter.split(text, iter(())),
                re.split(r"[\s,;|]+", text.strip(), maxsplit=width),
            ):
                if len(names) == width and _names_both_ends(names):
                    return SampleRow(first_line + index, names)
    return None


def _telling_fields(table: Sample) -> list[str]:
    """Names and numbers. `mysql` puts neither in quotes."""
    names = table.header.fields if table.header else []
    return names + [row.fields[0] for row in table.rows[:1] if is_number(row.fields[0])]


def _no_edges(rows: list[SampleRow]) -> Refused:
    if not rows:
        return Refused("it is empty, or has only comments")
    text = " ".join(rows[0].fields)
    if text.lstrip().startswith("{"):
        return Refused("this looks like JSON: give --objects if these are objects", rows[0].line)
    return Refused(
        f"{shown(text)} is not two whole-number ids, and no line near it is: "
        "check that this is an edge list, or give --separator or --skip",
        rows[0].line,
    )
