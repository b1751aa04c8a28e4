"""The files that an import's paths stand for, opened one at a time."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Self

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.source import Source, open_source
from tao.model.errors import SetupError


class InputFiles:
    """Files, folders of parts, or "-" for standard input."""

    def __init__(self, paths: str | Sequence[str], encoding: str | None) -> None:
        self.paths = _list_parts([paths] if isinstance(paths, str) else paths)
        self.current = self.paths[0]
        self._encoding = encoding
        self._stack = ExitStack()
        self._lone: Source | None = None
        self._open: Source | None = None
        self._bytes_before = 0
        self.size: int | None = None

    def __enter__(self) -> Self:
        """A lone input stays open, since a pipe cannot be opened again."""
        try:
            if len(self.paths) == 1:
                self._lone = self._stack.enter_context(open_source(self.current, self._encoding))
                self.size = self._lone.size
            else:
                self.size = sum(map(self._size_of, self.paths))
        except Refused as refusal:
            raise SetupError(f"{self.located(refusal)}. Nothing was imported.") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def repeatable(self) -> bool:
        return self.size is not None

    @property
    def position(self) -> int:
        """In bytes. A progress bar's thread may ask just as a part is closed."""
        source = self._lone or self._open
        with suppress(ValueError):
            return self._bytes_before + (source.position if source else 0)
        return self._bytes_before

    def sources(self) -> Iterator[Source]:
        if self._lone:
            yield self._lone
            return
        self._bytes_before = 0
        for path in self.paths:
            self.current = path
            source = self._open = self._stack.enter_context(open_source(path, self._encoding))
            yield source
            self._stack.close()
            self._bytes_before += source.size or 0

    def located(self, refusal: Refused) -> str:
        return f"{name_of(self.current)}{', ' if refusal.line else ': '}{refusal}"

    def _size_of(self, path: str) -> int:
        self.current = path
        try:
            status = None if path == "-" else os.stat(path)
        except OSError as error:
            raise Refused(f"cannot open it: {error.strerror}") from None
        if status is None or not stat.S_ISREG(status.st_mode):
            raise Refused("a pipe cannot be checked before the other files are written: import it alone")
        return status.st_size


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


def _list_parts(paths: Sequence[str]) -> list[str]:
    """Each file once: in the order given, and within a folder in the order of their numbers."""
    parts = [part for path in paths for part in _parts_of(path, named=len(paths) == 1)]
    if not parts:
        raise SetupError(
            f"{', '.join(paths)}: there is no file to import" if paths else "name a file to import"
        )
    distinct: dict[str, str] = {}
    for part in parts:
        distinct.setdefault(os.path.realpath(part), part)
    return list(distinct.values())


def _parts_of(path: str, named: bool) -> Iterator[str]:
    if path == "-" or not os.path.isdir(path):
        # A shell's * brings in the markers too. Only a file that is named alone is surely meant.
        name = os.path.basename(path)
        if named or not (name in ("_SUCCESS", "_metadata", "_common_metadata") or name.endswith(".crc")):
            yield path
        return
    try:
        names = os.listdir(path)
    except OSError as error:
        raise SetupError(f"{path}: cannot open it: {error.strerror}") from None
    for name in sorted(names, key=_in_number_order):
        # Hadoop and Spark keep their markers and unfinished work under names like these.
        if not name.startswith((".", "_")):
            yield from _parts_of(os.path.join(path, name), named=False)


def _in_number_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
