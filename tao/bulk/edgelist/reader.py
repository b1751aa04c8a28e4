"""An edge list as a stream of writes, in flat memory."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_comment, is_filler, is_null, name_of_separator
from tao.bulk.edgelist.findings import Findings
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.roles import DATA_ROLES, Role
from tao.bulk.edgelist.source import BINARY, Source
from tao.bulk.edgelist.table.json_lines import is_json_comment
from tao.bulk.edgelist.table.layout import JSON_LINES, TABLE, find_layout
from tao.bulk.edgelist.table.sample import Columns, spelled
from tao.bulk.edgelist.values import data
from tao.bulk.edgelist.values.flags import parse_hidden
from tao.bulk.edgelist.values.numbers import id_misfit, is_number, parse_integer, rank_misfit
from tao.bulk.edgelist.values.times import UNDATED_MS, TimeParser
from tao.messages.ids import SIGNED_IDS, UNSIGNED_IDS
from tao.messages.public import EdgeAction, EdgeWrite

_SAMPLE_LINES = 1000
_SAMPLE_CHARS = 1 << 20
# So many digits always fit.
_SAFE_ID_DIGITS, _SAFE_RANK_DIGITS = 18, 9
_PUT = EdgeAction.PUT  # Looking up an enum member for each row is slow.


class EdgeReader:
    """One pass over a source. Raises Refused, at once or while iterating."""

    def __init__(
        self, source: Source, assoc_type: int, options: ReadOptions, findings: Findings | None = None
    ) -> None:
        self.findings = findings = findings or Findings()
        self._source = source
        self._assoc_type = assoc_type
        self._options = options
        self._rest = islice(source.lines(), options.skip, None)
        self._sample = _take_sample(self._rest)
        layout = self._layout = find_layout(self._sample, options.skip + 1, options, findings.layout)
        if layout.table.header or not (findings.layout and findings.layout.table.header):
            findings.layout = layout
        findings.undirected |= layout.undirected
        columns, table = layout.columns, layout.table
        self._from, self._to = columns[Role.FROM], columns[Role.TO]
        self._time, self._rank = columns.get(Role.TIME), columns.get(Role.RANK)
        self._hidden = columns.get(Role.HIDDEN)
        findings.has_times |= self._time is not None
        self._data, self._parse_data = self._data_column()
        self._times = TimeParser(
            options,
            "" if self._time is None else table.name(self._time),
            [] if self._time is None else [field for _, field in table.values(self._time)],
        )
        self._width = max(table.width, max(columns.values()) + 1)
        self._watched = list(self._watched_columns())
        self._max_data = options.max_edge_data
        self._id_misfit = partial(id_misfit, is_unsigned=options.unsigned_ids)
        self._ids = UNSIGNED_IDS if options.unsigned_ids else SIGNED_IDS
        self._entries = 0
        self._rows_without_time = 0
        self._sample_line = layout.first_line - 1

    def __iter__(self) -> Iterator[EdgeWrite]:
        source, split, width = self._source, self._layout.splitter.split, self._width
        sampled = source.line
        lines = chain(self._replay_sample(), self._rest)
        for line in lines:
            number = source.line if source.line > sampled else self._sample_line
            try:
                if not line[0].isdigit() and self._holds_no_row(line):
                    continue
                fields = split(line, lines)
                yield self._edge(fields if len(fields) == width else self._fitted(fields))
            except Refused as refusal:
                if not is_filler(line):  # A footer may start with a digit, as rows do.
                    raise self._explained(refusal, number, line) from None
        self._add_findings()

    def describe(self) -> dict[str, object]:
        """How the file was understood, as far as it has been read."""
        layout, table = self._layout, self._layout.table
        unused = [n for n in range(table.width) if n not in layout.columns.values() and table.values(n)]
        ends = [table.name(layout.columns[end]) for end in (Role.FROM, Role.TO)]
        return {
            "format": layout.format,
            "separator": None
            if layout.format == JSON_LINES
            else name_of_separator(layout.splitter.separator),
            "dialect": layout.splitter.dialect or "csv",
            "header_line": (table.header.line or None) if table.header else None,
            "first_row_line": layout.first_line,
            "columns": spelled(layout.columns, self._width),
            "direction": "from {} to {}".format(*ends) if all(ends) and ends != ["from", "to"] else None,
            "ignored_columns": [table.name(n) or f"column {n + 1}" for n in unused],
            "times": self._times.describe(),
            "rows_without_time": self._rows_without_time,
        }

    def _watched_columns(self) -> Iterator[tuple[int, Callable[[str], None]]]:
        """Columns that are not imported, but whose values matter, each with what to do with a value."""
        table, columns = self._layout.table, self._layout.columns
        if Role.TYPE in columns:
            yield columns[Role.TYPE], self._require_one_type
        if self._layout.declared_rows is not None:
            yield self._from, self._count_entry
        yield from self.findings.watchers([table.name(column) for column in range(table.width)], columns)
        if not (table.header or self._options.columns):
            for column in range(table.width):
                if column not in columns.values() and not table.values(column):
                    yield column, partial(_require_empty, column)

    def _count_entry(self, _: str) -> None:
        self._entries += 1

    def _add_findings(self) -> None:
        findings, declared = self.findings, self._layout.declared_rows
        findings.rows_without_time += self._rows_without_time
        findings.future_rows += self._times.future_rows
        findings.latest_future = max(findings.latest_future, self._times.latest_future)
        if declared not in (None, self._entries):
            findings.miscounts.append((declared or 0, self._entries))

    def _replay_sample(self) -> Iterator[str]:
        for line in self._sample[self._sample_line - self._options.skip :]:
            self._sample_line += 1
            yield line

    def _data_column(self) -> tuple[int | None, Callable[[str], bytes | None]]:
        splitter, columns = self._layout.splitter, self._layout.columns
        # People put spaces after commas, but not after tabs.
        text = data.TextData(
            splitter.dialect, trim=splitter.separator != "\t", keep_bytes=self._source.encoding == BINARY
        )
        parsers = (text.parse, data.unescape, data.from_hex, data.from_base64)
        for role, parse in zip(DATA_ROLES, parsers, strict=True):
            if role in columns:
                return columns[role], parse
        return None, text.parse

    def _holds_no_row(self, line: str) -> bool:
        if is_filler(line):
            return True
        if self._layout.format == JSON_LINES:
            return is_json_comment(line)
        header = self._layout.table.header
        try:
            fields = self._layout.splitter.split(line.lstrip("\ufeff"), iter(()))
        except Refused:
            return is_comment(line)
        if is_comment(line):
            # Where text comes first, a row may start with a hashtag.
            starts_with_text = 0 not in (self._from, self._to, self._time)
            return not (starts_with_text and len(fields) == self._width and is_number(fields[self._from]))
        return header is not None and fields == header.fields  # Several files, joined.

    def _fitted(self, fields: list[str]) -> list[str]:
        """Lets a row have empty fields too many, or lack those at its end that may well be empty."""
        width, columns = self._width, self._layout.columns
        if len(fields) > width:
            rest_is_ignored = self._options.columns and width - 1 not in columns.values()
            rest_is_comment = fields[width].startswith("#") and self._data != width - 1
            if rest_is_ignored or rest_is_comment or all(map(is_null, fields[width:])):
                return fields
            advice = "put quotes around a field that has the separator in it, or give --columns"
        elif all(column < len(fields) for role, column in columns.items() if role not in DATA_ROLES):
            return fields + [""] * (width - len(fields))
        else:
            advice = "correct or remove the line, or start it with #"
        count = f"{len(fields)} field{'s' * (len(fields) != 1)}"
        raise Refused(f"{shown(' '.join(fields))} has {count} where {width} are expected: {advice}")

    def _edge(self, fields: list[str]) -> EdgeWrite:
        one, other = fields[self._from], fields[self._to]
        edge = EdgeWrite(
            _PUT,
            self._assoc_type,
            int(one) if one.isdecimal() and len(one) <= _SAFE_ID_DIGITS else self._id(one, "from"),
            int(other) if other.isdecimal() and len(other) <= _SAFE_ID_DIGITS else self._id(other, "to"),
        )
        if self._rank is not None:
            edge.rank = self._parse_rank(fields[self._rank])
        if self._hidden is not None:
            edge.hidden = parse_hidden(fields[self._hidden])
        if self._data is not None:
            edge.data = self._parse_data(fields[self._data])
            if edge.data and len(edge.data) > self._max_data:
                raise Refused(
                    f"the data is {len(edge.data):,} bytes, over the limit of {self._max_data:,}: "
                    "if the server allows more, give --max-data"
                )
        for column, watch in self._watched:
            watch(fields[column])
        if self._time is not None and (time := self._times.parse(fields[self._time])) is not None:
            edge.time, edge.keep_newer = time, True
        else:
            self._rows_without_time += 1
            if self.findings.has_times:
                edge.time, edge.keep_newer = UNDATED_MS, True
            elif edge.data is None and edge.rank is None and edge.hidden is None:
                edge.if_version = 0  # The row says only that the edge exists, so one that does stays put.
        return edge

    def _id(self, field: str, end: str) -> int:
        text = field.strip(" \ufeff")
        if text.removeprefix("-").isdecimal() and len(text) <= 20 and (id_ := int(text)) in self._ids:
            return id_
        return parse_integer(text, f"the {end} id", self._id_misfit, self._options.thousands)

    def _parse_rank(self, field: str) -> int | None:
        if field.isdecimal() and len(field) <= _SAFE_RANK_DIGITS:
            return int(field)
        return None if is_null(field) else parse_integer(field, "rank", rank_misfit, self._options.thousands)

    def _require_one_type(self, field: str) -> None:
        name, findings = field.strip(), self.findings
        if findings.only_type is None:
            findings.note_type(name)
        elif name != findings.only_type:
            others: Columns = {role: n for role, n in self._layout.columns.items() if role is not Role.TYPE}
            raise Refused(
                f"the type is {shown(name)} here but {shown(findings.only_type)} before: import one type at "
                f"a time, or merge them with --columns {spelled(others, self._width)}"
            )

    def _explained(self, refusal: Refused, number: int, line: str) -> Refused:
        layout = self._layout
        if number != layout.first_line or layout.table.header or refusal.line or "--" in refusal.reason:
            return refusal.at(number)
        # Leaving out a damaged row would lose an edge, and --skip would take a line from every part.
        is_title = re.fullmatch(r"\s*\d+(( [^\W\d_]+){3,})?\s*", line) and layout.format == TABLE
        if is_title and len(line.split()) != self._width and not self.findings.several_parts:
            return Refused(
                f"{refusal.reason} (it looks like a title or a count: give --skip {number})", number
            )
        return Refused(f"{refusal.reason} (if the line is a title, leave it out with --skip)", number)


def _take_sample(lines: Iterator[str]) -> list[str]:
    sample: list[str] = []
    rows = size = 0
    for line in lines:
        sample.append(line)
        rows += not is_comment(line)
        size += len(line)
        if rows == _SAMPLE_LINES or size > _SAMPLE_CHARS:
            break
    return sample


def _require_empty(column: int, field: str) -> None:
    """With nothing to name them, columns can be passed over only while they are empty."""
    if not is_null(field):
        raise Refused(f"column {column + 1} was empty until {shown(field)}: say what it is with --columns")
