"""JSON Lines as a table: an object's keys are the header, and an array is a row without one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import MAX_FIELDS, FieldSplitter, Quoted, is_comment, is_filler
from tao.bulk.edgelist.roles import marks_deletion, role_named
from tao.bulk.edgelist.table.sample import Sample, SampleRow

_START = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|\[|$)|\[.*,.*\],?\s*$)')
_WHOLE_OBJECT = re.compile(r'\s*\{\s*"[^"]*"\s*:.*\}\s*')
_OBJECT = msgspec.json.Decoder(dict[str, msgspec.Raw])
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])
_TEXT = msgspec.json.Decoder(str)
# MongoDB's exports wrap long integers and dates.
_WRAPPED = re.compile(r'(?:\{\s*"\$(?:numberLong|numberInt|date)"\s*:\s*)+("[^"\\]*"|-?\d+)[\s}]*')
_NULL = "NULL"


@dataclass(frozen=True, slots=True)
class JsonSplitter(FieldSplitter):
    keys: tuple[str, ...] | None = None
    """None if the lines are arrays."""
    columns_given: bool = False

    def split(self, line: str, more: Iterator[str]) -> list[str]:
        if self.keys is None:
            return _array(line)
        row = _object(line)
        fields = [row.pop(key, _NULL) for key in self.keys]
        for key in row:
            if not self.columns_given and (role_named(key) or marks_deletion(key)):
                raise Refused(
                    f"the key {shown(key)} is in none of the first lines, from which the columns are "
                    "worked out: put it in the first line too, as null if need be"
                )
        return fields


def json_table(lines: list[str], first_line: int, columns_given: bool) -> tuple[JsonSplitter, Sample] | None:
    """None if the lines are not JSON."""
    numbered = [
        (number, line)
        for number, line in enumerate(lines, first_line)
        if not is_json_comment(line) and not is_filler(line)
    ]
    if not numbered:
        return None
    start, first = numbered[0]
    if not _START.match(first):
        # As a table, such lines would pass for titles and a header, and give an empty graph.
        if _WHOLE_OBJECT.fullmatch(numbered[-1][1]):
            raise Refused(f"{shown(first)} is not JSON, as the later lines are: remove it", start)
        return None
    is_array = first.lstrip().startswith("[")
    if first.rstrip()[-1] not in "]}" or re.match(r"\s*\[\s*[{\[]", first):
        raise _one_document(start)
    if is_array and not re.match(r'\s*\[\s*["\d-]', first):
        return None  # Names in brackets, as SQL Server writes them.
    rows: list[SampleRow] = []
    objects: list[tuple[int, dict[str, str]]] = []
    for number, line in numbered:
        try:
            if is_array:
                rows.append(SampleRow(number, _array(line)))
            else:
                objects.append((number, _object(line)))
        except Refused as refusal:
            raise refusal.at(number) from None
    if is_array:
        return JsonSplitter(","), Sample(None, rows, len(rows[0].fields))
    keys = tuple(dict.fromkeys(key for _, row in objects for key in row))[:MAX_FIELDS]
    if len(objects) == 1 and any(objects[0][1].get(key, "").startswith("[") for key in ("edges", "links")):
        raise _one_document(start)
    if "id" in keys and set(keys) <= {"id", "fields", "created_at", "expires_at"}:
        raise Refused("these look like objects, not edges: give --objects", start)
    rows = [SampleRow(number, [row.get(key, _NULL) for key in keys]) for number, row in objects]
    splitter = JsonSplitter(",", keys=keys, columns_given=columns_given)
    return splitter, Sample(SampleRow(start, list(keys)), rows, len(keys))


def is_json_comment(line: str) -> bool:
    return is_comment(line) or line.lstrip().startswith("//")


def _one_document(line: int) -> Refused:
    return Refused("this is one JSON document, not JSON Lines: write one edge a line, as `jq -c` does", line)


def _object(line: str) -> dict[str, str]:
    try:
        return {key: _field(value) for key, value in _OBJECT.decode(line.lstrip("\ufeff")).items()}
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise _damaged(line, "object", error) from None


def _array(line: str) -> list[str]:
    try:
        return [_field(value) for value in _ARRAY.decode(line.lstrip("\ufeff"))]
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise _damaged(line, "array", error) from None


def _field(value: msgspec.Raw) -> str:
    """Numbers stay as they were written, so that no digit is lost on the way."""
    text = str(value, "utf-8")
    if text[0] == "{" and (wrapped := _WRAPPED.fullmatch(text)):
        text = wrapped[1]
    if text[0] == '"':
        return Quoted(_TEXT.decode(text))
    return _NULL if text == "null" else text


def _damaged(line: str, what: str, error: Exception) -> Refused:
    if isinstance(error, UnicodeError):
        return Refused("the text is not UTF-8: name the file's own encoding with --encoding")
    return Refused(f"{shown(line)} is not one whole JSON {what}")
