"""An edge's data, from a field and to one."""

import base64
import re
from collections.abc import Callable
from urllib.parse import unquote_to_bytes

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import Quoted, is_null
from tao.bulk.edgelist.options import Dialect

# A sign that starts a formula, wherever a spreadsheet might start a cell: it may split the line at
# another separator than ours.
FORMULA_START = r"(?<![^\s,;|\"'])[-=+@\uff0d\uff1d\uff0b\uff20]"

_TO_ESCAPE = re.compile(rf"%|\A\s|\s\Z|{FORMULA_START}")
_MYSQL_ESCAPE = re.compile(r"\\(.?)", re.DOTALL)
_MYSQL_MEANINGS = {"0": "\0", "t": "\t", "n": "\n", "\\": "\\"}
_MYSQL_TEXT = re.compile(r"(?:[^\\]++|\\[0tnN\\])*+")
_NEEDS_QUOTES = re.compile(r'[\t\r\n",;]|\A\s|\s\Z|\A\Z')


def escape(data: bytes) -> str:
    """Any bytes as one line of printable text, which `unescape` turns back. Most text stays as it is."""
    text = _TO_ESCAPE.sub(lambda found: _percent(found[0]), data.decode(errors="surrogateescape"))
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _percent(char) for char in text)


def unescape(field: str) -> bytes:
    return unquote_to_bytes(_utf8(field.strip(), keep_bytes=False))


def from_hex(field: str) -> bytes | None:
    return _decoded(field, "hexadecimal", lambda text: bytes.fromhex(re.sub(r"\A[0\\]x", "", text)))


def from_base64(field: str) -> bytes | None:
    # mysql breaks long base64 into lines.
    return _decoded(field, "base64", lambda text: base64.b64decode(text.replace("\\n", ""), validate=True))


def could_be_mysql(text: str) -> bool:
    """False if it has a backslash that `mysql --batch` would not have written."""
    return bool(_MYSQL_TEXT.fullmatch(text))


class TextData:
    """Reads a column of plain text. NULL leaves an edge's data as it is."""

    def __init__(self, dialect: Dialect | None, *, trim: bool, keep_bytes: bool) -> None:
        self._dialect = dialect
        self._trim = trim
        self._keep_bytes = keep_bytes or dialect is Dialect.MYSQL

    def parse(self, field: str) -> bytes | None:
        if self._dialect is None:
            _require_one_reading(field)
        if not isinstance(field, Quoted):
            if self._trim:
                field = field.strip(" \t")
            if field in ("NULL", "\\N"):
                return None
        if self._dialect is Dialect.MYSQL and "\\" in field:
            field = _MYSQL_ESCAPE.sub(_mysql_meaning, field)
        return _utf8(field, self._keep_bytes)


def _require_one_reading(field: str) -> None:
    if isinstance(field, Quoted):
        if not _NEEDS_QUOTES.search(field):
            raise Refused(
                f"the quotes around {shown(field)} may be part of the data: "
                "say with --dialect (mysql if they are, csv if not)"
            )
    elif "\\" in field and field != "\\N" and could_be_mysql(field):
        raise Refused(
            f"the backslashes in {shown(field)} may be escapes: "
            "say with --dialect (mysql if `mysql --batch` wrote the file, csv if not)"
        )


def _mysql_meaning(found: re.Match[str]) -> str:
    if found[1] not in _MYSQL_MEANINGS:
        raise Refused(f"`mysql --batch` does not write {shown(found[0])}: give --dialect csv to keep it")
    return _MYSQL_MEANINGS[found[1]]


def _decoded(field: str, form: str, decode: Callable[[str], bytes]) -> bytes | None:
    text = field.strip()
    if text and is_null(text):
        return None
    try:
        return decode(text)
    except ValueError:
        raise Refused(f"data {shown(text)} is not {form}") from None


def _utf8(text: str, keep_bytes: bool) -> bytes:
    try:
        return text.encode(errors="surrogateescape" if keep_bytes else "strict")
    except UnicodeEncodeError:
        raise Refused(
            f"data {shown(text)} has bytes that are not text in this encoding: name the file's own "
            "with --encoding (such as cp1252 or gbk; binary keeps the bytes)"
        ) from None


def _percent(char: str) -> str:
    return "".join(f"%{byte:02X}" for byte in char.encode(errors="surrogateescape"))
