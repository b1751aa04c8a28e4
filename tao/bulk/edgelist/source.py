"""From a file or a pipe to lines of text: decompression, decoding and a bound on a line's length.

Bytes that the encoding does not know come out as lone surrogates, instead of failing here. A legacy
code page then matters only if it turns up in a field that is imported.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from tao.bulk.edgelist.errors import Refused

# Room for the largest object with every byte escaped.
MAX_LINE_CHARS = 8 * 1024 * 1024
# For --encoding: the file's bytes are the data's bytes.
BINARY = "binary"

_HEAD_BYTES = 512
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it through `zstd -dc` into `tao import -`",
    b"PGDMP": "a PostgreSQL dump: restore it, and save the table as CSV",
    b"PAR1": "a Parquet file: convert it to CSV",
    b"SQLite format 3": "an SQLite database: select the edges as CSV",
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Source:
    """An input. If it is `repeatable`, each call of `lines` starts again from its beginning."""

    def __init__(self, stream: BinaryIO, encoding: str | None = None) -> None:
        self._stream = stream
        self._given_encoding = _checked(encoding)
        self.repeatable = stream.seekable()
        self._start = stream.tell() if self.repeatable else 0
        self.size = stream.seek(0, os.SEEK_END) - self._start if self.repeatable else None
        self.compression: str | None = None
        self.encoding = "utf-8"
        self.line = 0
        """The number of the line that was handed out last."""

    @property
    def position(self) -> int:
        return self._stream.tell() - self._start if self.repeatable else 0

    def lines(self) -> Iterator[str]:
        """Each line, with whichever line end it has."""
        self.line = 0
        try:
            readline = self._open_text().readline
            while line := readline(MAX_LINE_CHARS):
                self.line += 1
                if len(line) == MAX_LINE_CHARS:
                    raise Refused(f"the line is longer than {MAX_LINE_CHARS >> 20} MiB", self.line)
                yield line
        except UnicodeError:
            raise Refused(
                f"the text after line {self.line} is cut off or is not {self.encoding}: "
                "give its encoding with --encoding"
            ) from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            what = f"the {self.compression} data is damaged or cut off" if self.compression else "cannot read"
            raise Refused(f"{what} after line {self.line}: {error}") from None

    def _open_text(self) -> io.TextIOWrapper:
        if self.repeatable:
            self._stream.seek(self._start)
        head, stream = _peek(self._stream)
        for magic, (name, decompress) in _COMPRESSIONS.items():
            if head.startswith(magic):
                self.compression = name
                head, stream = _peek(decompress(stream))
                break
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise Refused(f"this is {what}")
        self.encoding = _encoding_of(head, self._given_encoding)
        codec = "utf-8" if self.encoding == BINARY else self.encoding
        return io.TextIOWrapper(stream, codec, errors="surrogateescape", newline="")


@contextmanager
def open_source(path: str, encoding: str | None = None) -> Iterator[Source]:
    """The file at `path`, or standard input for "-"."""
    if path == "-":
        if sys.stdin is None:
            raise Refused("it is closed")
        yield Source(sys.stdin.buffer, encoding)
        return
    try:
        stream = open(path, "rb")  # noqa: SIM115 - only a failure to open is reported this way.
    except OSError as error:
        raise Refused(f"cannot open it: {error.strerror}") from None
    with stream:
        yield Source(stream, encoding)


def _checked(encoding: str | None) -> str | None:
    if encoding not in (None, BINARY):
        try:
            "".encode(str(encoding))
        except (LookupError, ValueError):
            raise Refused(f"--encoding {encoding!r} is not known: try cp1252, gbk or binary") from None
    return encoding


def _encoding_of(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given:
        return given
    if head[257:262] == b"ustar":
        raise Refused("this is a tar archive: unpack it first")
    # Digits and separators in UTF-16 have a zero in every other byte.
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return encoding
    return "utf-8"


def _peek(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    """The first bytes, and a stream that still has them. A pipe's own `peek` may return just one."""
    head = stream.read(_HEAD_BYTES)
    return head, io.BufferedReader(_Rejoined(head, stream), 1 << 16)


class _Rejoined(io.RawIOBase):
    """`head` and then `rest`, which stays open when this is closed."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = head
        self._read_rest = getattr(rest, "read1", rest.read)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._head:
            chunk, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
        else:
            chunk = self._read_rest(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)
