"""From lines to fields: separators, quotes, and the lines that hold no row.

The csv module will not do: it cannot split on runs of blanks, and it does not say whether a field was
quoted, which decides whether spaces around it count and whether NULL is a word.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.options import Dialect
from tao.bulk.edgelist.source import MAX_LINE_CHARS

SPACE = " "
# In order of preference, where several would do.
SEPARATORS = {
    "tab": "\t",
    "comma": ",",
    "semicolon": ";",
    "bar": "|",
    **{mark: mark for mark in ("::", "->", "~", "^")},
    "ctrl-a": "\x01",
    "space": SPACE,
}
MAX_FIELDS = 1000

_MYSQL = Dialect.MYSQL  # Looking up an enum member for each row is slow.
_NULLS = frozenset({"", "NULL", "null", "\\N"})
_COMMENT = re.compile(r'[\s\ufeff]*"?[#%]')
# What a spreadsheet shows for a failed formula or a narrow column. It is a damaged row, not a comment.
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|DIV/0!|NAME\?|[A-Z]+!|#{3,}"?[,;|\t]"?\d)')
# Blank lines, bare separators, table rules, code fences, SQL clients' footers and DOS's end of file.
_FILLER = re.compile(
    r'[-\s,;|"+=:\x1a\ufeff]*+$|\s*```|(\(\d+ rows?( affected)?\)|\d+ rows? in set \([\d.,]+ sec\))\s*$'
)
_CLOCK_PART = re.compile(r"\d\d?:\d\d[\d:.,+Z-]*|[AP]M|UTC")
_ZONE_OFFSET = re.compile(r"[+-]\d\d:\d\d|(\+[01]|-0)\d[034][05]")
_NAMED_MONTH = re.compile(
    r"(?i)(?<!\S)(\d\d? MONTH|MONTH \d\d?,?) (19|20)\d\d(?!\S)".replace(
        "MONTH", r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
    )
)
_DATE_OR_WORD = re.compile(rf"{_NAMED_MONTH.pattern}|\S+")
_BLANKS = re.compile(r"[ \t]*")
_WORD = re.compile(r"[^ \t]*")


class Quoted(str):
    """A field that was in quotes, and so is to be taken exactly."""

    __slots__ = ()


def is_null(field: str) -> bool:
    return field.strip() in _NULLS


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _SPREADSHEET_ERROR.match(line)


def is_filler(line: str) -> bool:
    return bool(_FILLER.match(line))


def separator_named(text: str) -> str:
    separator = SEPARATORS.get(text.lower(), "\t" if text == "\\t" else text)
    if not 1 <= len(separator) <= 3 or any(char.isalnum() or char in '"\r\n' for char in separator):
        raise Refused(f"--separator takes up to three punctuation marks, or one of {', '.join(SEPARATORS)}")
    return separator


def name_of_separator(separator: str) -> str:
    return next((name for name, known in SEPARATORS.items() if known == separator), separator)


@dataclass(frozen=True, slots=True)
class FieldSplitter:
    separator: str
    dialect: Dialect | None = Dialect.CSV
    """None for tabs while nothing has shown whether a spreadsheet or `mysql` wrote them."""
    line_end: str = "\n"
    outer: "FieldSplitter | None" = None
    """A spreadsheet that did not know the separator put each row in one cell, and saved it with this."""

    def split(self, line: str, more: Iterator[str]) -> list[str]:
        """The fields of the row that starts with `line`. It may go on in `more`."""
        if self.outer:
            first, *others = self.outer.split(line, more) or [""]
            return self._split_quoted(first, iter(())) + others
        if self.dialect is _MYSQL:
            return self._split_mysql(line, more)
        if '"' in line:
            return self._split_quoted(line, more)
        if self.separator == SPACE:
            fields = line.split(None, MAX_FIELDS)
            return _join_clocks(fields) if ":" in line else fields
        fields = line.rstrip("\r\n").split(self.separator, MAX_FIELDS)
        if len(fields) == 1 and self.separator == "\t":
            return line.split(None, MAX_FIELDS)  # A row that someone added by hand.
        return fields

    def _split_mysql(self, line: str, more: Iterator[str]) -> list[str]:
        # mysql escapes line feeds but not carriage returns, so one alone does not end a row.
        parts, size = [line], len(line)
        while parts[-1].endswith("\r") and self.line_end != "\r" and (part := next(more, "")):
            parts.append(part)
            if (size := size + len(part)) > MAX_LINE_CHARS:
                raise Refused(f"the row is longer than {MAX_LINE_CHARS >> 20} MiB")
        row = "".join(parts).removesuffix(self.line_end).removesuffix("\n")
        return row.split(self.separator, MAX_FIELDS)

    def _split_quoted(self, line: str, more: Iterator[str]) -> list[str]:
        fields: list[str] = []
        line, at = line.lstrip() if self.separator == SPACE else line, 0
        while len(fields) <= MAX_FIELDS:
            end = self._field_end(line, at)
            field = line[at:end]
            if field.lstrip(" ").startswith('"'):
                field, line, at = _read_quoted(line, line.index('"', at) + 1, more)
                end = self._field_end(line, at)
                if line[at:end].strip():
                    raise Refused(f"{shown(line[at:end])} follows a closing quote: {self._quote_advice}")
                fields.append(Quoted(field))
            else:
                fields.append(field.rstrip("\r\n"))
            if end == len(line):
                break
            at = _skip(_BLANKS, line, end) if self.separator == SPACE else end + len(self.separator)
        if self.separator == SPACE:
            return _join_clocks([field for field in fields if field or isinstance(field, Quoted)])
        return fields

    def _field_end(self, line: str, at: int) -> int:
        end = _skip(_WORD, line, at) if self.separator == SPACE else line.find(self.separator, at)
        return len(line) if end < 0 else end

    @property
    def _quote_advice(self) -> str:
        advice = "write a quote inside quotes twice"
        return (
            f"{advice}, or, if mysql wrote the file, say so with --dialect"
            if self.dialect is None
            else advice
        )


@dataclass(frozen=True, slots=True)
class PhraseSplitter(FieldSplitter):
    """For rows with a field that has the separator in it unquoted: `{'weight': 4}` or `31 Jan 2024`.

    It is a class of its own so that other files do not pay for the search.
    """

    def split(self, line: str, more: Iterator[str]) -> list[str]:
        start = _braces_at(line, self.separator)
        if start:
            before = FieldSplitter.split(self, line[:start].rstrip().removesuffix(self.separator), more)
            return [*before, Quoted(line[start:].rstrip())]
        if self.separator == SPACE and '"' not in line:
            return _join_clocks([found[0] for found in islice(_DATE_OR_WORD.finditer(line), MAX_FIELDS + 1)])
        return FieldSplitter.split(self, line, more)


def has_phrase(line: str, separator: str) -> bool:
    return bool(_braces_at(line, separator) or (separator == SPACE and _NAMED_MONTH.search(line)))


def _braces_at(line: str, separator: str) -> int:
    """Where a last field in braces starts, or 0."""
    start = line.find("{")
    if start <= 0 or not line.rstrip().endswith("}") or line.count('"', 0, start) % 2:
        return 0
    before = line[:start]
    if not (before[-1].isspace() if separator == SPACE else before.rstrip(" ").endswith(separator)):
        return 0
    depth = 0
    # The braces of `{a},{b}` are two fields.
    for brace in re.finditer(r"""[{}]|"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'""", line[start:].rstrip()[:-1]):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return 0
    return start


def _skip(pattern: re.Pattern[str], line: str, at: int) -> int:
    found = pattern.match(line, at)
    return found.end() if found else at


def _read_quoted(line: str, at: int, more: Iterator[str]) -> tuple[str, str, int]:
    """The text of a quoted field that starts at `at`, the line in which it ends, and where."""
    parts: list[str] = []
    size = 0
    while True:
        end = line.find('"', at)
        while end >= 0 and line.startswith('"', end + 1):
            end = line.find('"', end + 2)
        if end >= 0:
            parts.append(line[at:end])
            return "".join(parts).replace('""', '"'), line, end + 1
        parts.append(line[at:])
        size += len(line)
        line, at = next(more, ""), 0
        if not line or size > MAX_LINE_CHARS:
            raise Refused("a quote is never closed: close it, or write a quote that is data twice, in quotes")


def _join_clocks(words: list[str]) -> list[str]:
    """Keeps `2024-01-31 09:30` together where spaces separate the fields."""
    fields = words[:1]
    for word in words[1:]:
        last = fields[-1]
        is_part = _CLOCK_PART.fullmatch(word) or (":" in last and _ZONE_OFFSET.fullmatch(word))
        if is_part and ((last[:1].isdigit() and not last.isdigit()) or _NAMED_MONTH.match(last)):
            fields[-1] += " " + word
        else:
            fields.append(word)
    return fields
