"""Where a file's table starts: what is a title, which line is the header and which the first row."""

import re

from tao.bulk.edgelist.errors import EmptyInput, Refused, shown
from tao.bulk.edgelist.fields import FieldSplitter, Quoted, is_comment
from tao.bulk.edgelist.names import names_an_id
from tao.bulk.edgelist.roles import role_named
from tao.bulk.edgelist.table.sample import Sample, SampleRow
from tao.bulk.edgelist.table.separators import has_two_numbers, names_both_ends, usual_width
from tao.bulk.edgelist.values.dates import is_date
from tao.bulk.edgelist.values.numbers import is_number


def find_table(
    rows: list[SampleRow], lines: list[str], first_line: int, splitter: FieldSplitter
) -> tuple[Sample, int]:
    """The table, and the line at which its rows start. What is above the header is a title."""
    if header := _header_over_row_numbers(rows):
        return Sample(header, rows[1:], len(header.fields)), rows[1].line
    width, _ = usual_width(rows)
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
    sure = (n for n, row in enumerate(rows) if len(row.fields) == width and has_two_numbers(row.fields))
    first_sure = next(sure, len(rows))
    for index in range(first_sure):
        if names_both_ends(rows[index].fields):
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
                if len(names) == width and (names_both_ends(names) or _names_ids(names)):
                    return SampleRow(first_line + index, names)
    return None


def _names_ids(names: list[str]) -> bool:
    """True of `id user_id follower_id`, but not of a remark that mentions two ids."""
    known = all(names_an_id(name) or role_named(name) or name.strip() == "id" for name in names)
    return known and sum(map(names_an_id, names)) >= 2


def _no_edges(rows: list[SampleRow]) -> Refused:
    if not rows:
        return EmptyInput("it is empty, or has only comments")
    text = " ".join(rows[0].fields)
    return Refused(
        f"{shown(text)} is not two whole-number ids, and no line near it is: "
        "check that this is an edge list, or see --separator and --skip",
        rows[0].line,
    )
