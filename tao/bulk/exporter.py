"""The work of `tao export`: a scan that outlasts a failover, into a file that is whole or absent."""

import gzip
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from tao.bulk.edgelist.objects import format_object
from tao.bulk.edgelist.writer import HEADER, format_edge
from tao.bulk.progress import ShowProgress
from tao.bulk.retry_budget import RetryBudget
from tao.client.blocking import Client
from tao.client.methods.base import Page
from tao.model.errors import InvalidArgument, SetupError

Item = TypeVar("Item")

_PAGE_SIZE = 2000


class _Output(Protocol):
    def write(self, data: bytes, /) -> int: ...


def export_type(
    client: Client, type_: int, path: str, *, objects: bool, retry_for_s: float, progress: ShowProgress
) -> int:
    """Returns how many rows were written. A `path` of "-" is standard output."""
    rows = 0
    with _opened(path) as output, progress("Exporting", "rows", None, lambda: rows):
        header = "" if objects else HEADER
        for lines in (
            _object_lines(client, type_, retry_for_s) if objects else _edge_lines(client, type_, retry_for_s)
        ):
            # The header waits for the first page, so that a failure does not look like an empty type.
            output.write((header + "".join(lines)).encode())
            header = ""
            rows += len(lines)
    return rows


def _edge_lines(client: Client, type_: int, retry_for_s: float) -> Iterator[list[str]]:
    for edges in pages(lambda limit, cursor: client.scan_assocs_page(type_, limit, cursor), retry_for_s):
        yield [format_edge(edge) for edge in edges]


def _object_lines(client: Client, type_: int, retry_for_s: float) -> Iterator[list[str]]:
    for found in pages(lambda limit, cursor: client.scan_objects_page(type_, limit, cursor), retry_for_s):
        yield [format_object(one.id, one.fields, one.created_at, one.expires_at) for one in found]


def pages(scan: Callable[[int, bytes | None], Page[Item]], retry_for_s: float) -> Iterator[list[Item]]:
    retries = RetryBudget(retry_for_s)
    limit, cursor = _PAGE_SIZE, None
    while True:
        try:
            page = retries.run(partial(scan, limit, cursor))
        except InvalidArgument:
            if limit == 1:
                raise
            limit //= 2  # The server's limit may be lower than usual.
        else:
            yield page.items
            if (cursor := page.cursor) is None:
                return


@contextmanager
def _opened(path: str) -> Iterator[_Output]:
    try:
        if path == "-":
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device cannot be replaced.
            with open(path, "wb") as stream:
                yield stream
        else:
            with _replacing(Path(path).resolve()) as output:
                yield output
    except BrokenPipeError:
        raise  # The reader has had enough, as `head` does. typer ends quietly.
    except OSError as error:
        name = "standard output" if path == "-" else path
        raise SetupError(f"cannot write {name}: {error.strerror}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[_Output]:
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with unfinished.open("xb") as stream:
            if path.exists():
                unfinished.chmod(path.stat().st_mode)
            if path.suffix.lower() == ".gz":
                with gzip.GzipFile(path.name, "wb", compresslevel=6, fileobj=stream) as compressed:
                    yield compressed
            else:
                yield stream
            stream.flush()
            os.fsync(stream.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
