"""Which separator and dialect split a file's rows, found by trying each on its first lines."""

import re
from collections import Counter
from itertools import dropwhile

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.fields import (
    MAX_FIELDS,
    SEPARATORS,
    SPACE,
    FieldSplitter,
    PhraseSplitter,
    Quoted,
    has_phrase,
    is_comment,
    is_filler,
)
from tao.bulk.edgelist.options import Dialect, ReadOptions
from tao.bulk.edgelist.roles import Role, role_named
from tao.bulk.edgelist.table.sample import SampleRow
from tao.bulk.edgelist.values.data import could_be_mysql
from tao.bulk.edgelist.values.dates import is_date
from tao.bulk.edgelist.values.numbers import is_number

_ALWAYS_TRIED = ("\t", ",", SPACE)
_UNUSUAL_MARK = re.compile(r"[@!&*=<>$]{1,3}|[:/]")
_OUTER_SEPARATORS = ",;\t"
# A few lines settle the separator, and each candidate costs a pass over them.
_TRIAL_LINES = 100


def rows_of(lines: list[str], first_line: int, splitter: FieldSplitter) -> list[SampleRow]:
    rows = []
    numbered = enumerate(lines, first_line)
    more = (line for _, line in numbered)
    for number, line in numbered:
        if not is_comment(line) and not is_filler(line):
            try:
                rows.append(SampleRow(number, splitter.split(line, more)))
            except Refused:
                # The reader reports it, if this turns out to be the right splitter and the line a row.
                plain = FieldSplitter(splitter.separator, Dialect.MYSQL, splitter.line_end)
                rows.append(SampleRow(number, plain.split(line, iter(()))))
    return rows


def has_two_numbers(fields: list[str]) -> bool:
    return sum(map(is_number, fields)) >= 2


def names_both_ends(fields: list[str]) -> bool:
    return {Role.FROM, Role.TO} <= set(map(role_named, fields))


def usual_width(rows: list[SampleRow]) -> tuple[int, int]:
    """The commonest number of fields among rows that could be edges, and how many rows have it."""
    widths = Counter(len(row.fields) for row in rows if has_two_numbers(row.fields))
    return widths.most_common(1)[0] if widths else (0, 0)


def choose_splitter(lines: list[str], separator: str | None, options: ReadOptions) -> FieldSplitter:
    if options.dialect is Dialect.MYSQL:
        separator = separator or "\t"
    text = "".join(lines)
    present = [one for one in SEPARATORS.values() if one in _ALWAYS_TRIED or one in text]
    candidates = [_splitter(one, lines, options) for one in ([separator] if separator else present)]
    trial = list(dropwhile(lambda line: is_comment(line) or is_filler(line), lines))[:_TRIAL_LINES]

    def fit(splitter: FieldSplitter) -> tuple[bool, int, bool, int]:
        rows = rows_of(trial, 1, splitter)
        if splitter.separator == "\t" and not any("\t" in line for line in trial):
            return False, 0, False, 0
        width, edges = usual_width(rows)
        named = any(width in (0, len(row.fields)) and names_both_ends(row.fields) for row in rows)
        # Cutting `1,5;2;3,5` at its decimal commas leaves two numbers too, but not the first two.
        leads = splitter.separator != SPACE and any(has_two_numbers(row.fields[:2]) for row in rows)
        # With no edge in sight, the widest split gives the most helpful message.
        return named, edges, leads, 0 if edges or not rows else len(rows[-1].fields)

    best = max(candidates, key=fit)
    rows = rows_of(trial, 1, best)
    if separator or _has_decimal_commas(rows):
        return best
    has_edges = usual_width(rows)[1]
    for outer in _OUTER_SEPARATORS:
        wrapped = _as_wrapped(trial, outer)
        if wrapped is None:
            continue
        # In `1;2;hello, world` the comma is data. Only a header or an empty cell shows a second column.
        has_header = not has_two_numbers(rows[0].fields)
        padded = all(line.rstrip("\r\n").endswith(outer) for line in trial if line.strip())
        if not has_edges or has_header or (padded and not options.columns):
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
    if separator != "\t" and dialect is Dialect.CSV and any(has_phrase(line, separator) for line in lines):
        return PhraseSplitter(separator, dialect, line_end)
    return FieldSplitter(separator, dialect, line_end)


def _as_wrapped(lines: list[str], between_cells: str) -> FieldSplitter | None:
    """A splitter for rows that a spreadsheet held in its first column, if that is what these are."""
    if between_cells == "\t" and not any("\t" in line for line in lines):
        return None  # With no tab in a line, that splitter falls back on spaces.
    outer = FieldSplitter(between_cells)
    rows = rows_of(lines, 1, outer)
    if usual_width(rows)[1] or len({len(row.fields) for row in rows}) != 1:
        return None
    if len(rows[0].fields) == 1 and not all(isinstance(row.fields[0], Quoted) for row in rows):
        return None
    cells = [row.fields[0] for row in rows]
    for separator in SEPARATORS.values():
        if separator in cells[-1] and usual_width(rows_of(cells, 1, FieldSplitter(separator)))[1]:
            return FieldSplitter(separator, outer=outer)
    return None


def unusual_separator(lines: list[str]) -> str | None:
    """Punctuation that cuts the rows evenly and leaves two numbers in each, such as the => of `1=>2`."""
    rows = [line.strip() for line in lines if not is_comment(line) and not is_filler(line)][:_TRIAL_LINES]
    rows = rows[1:] or rows  # The first may be a header.
    marks: dict[str, None] = dict.fromkeys(_UNUSUAL_MARK.findall(rows[0][:1000]) if rows else ())
    for mark in marks:
        split = [row.split(mark, MAX_FIELDS) for row in rows]
        if len(set(map(len, split))) == 1 and all(map(has_two_numbers, split)):
            # Clocks and dates have these marks in them too.
            in_a_date = any(is_date(row) or not all(map(is_number, row.split(mark))) for row in rows)
            if mark not in (":", "/") or not in_a_date:
                return mark
    return None
