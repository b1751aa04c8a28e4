"""The work of `tao import`: check the whole file where it can be read twice, then write it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.objects import ObjectReader
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.reader import EdgeReader
from tao.bulk.edgelist.source import Source, open_source
from tao.bulk.loader import Loader, Write, WriteKind
from tao.bulk.progress import ShowProgress
from tao.client.blocking import Client
from tao.messages.public import EdgeWrite, ObjectWrite
from tao.model.errors import SetupError, TaoError
from tao.model.values import from_values

Report = dict[str, Any]
_Read = TypeVar("_Read", covariant=True)

_PREVIEW_ROWS = 10
PREVIEW_CHARS = 80
_OVERHEAD_BYTES = 64
_IDS_BYTES = 16
_SAFE_TO_REPEAT = "importing again is safe"


class RowReader(Protocol[_Read]):
    def __iter__(self) -> Iterator[_Read]: ...

    def describe(self) -> dict[str, object]: ...


@dataclass(frozen=True, slots=True)
class Content(Generic[Write]):
    """What a file holds: edges or objects."""

    reader: Callable[[Source, int, ReadOptions], RowReader[Write]]
    kind: Callable[[Client], WriteKind[Write]]
    preview: Callable[[Write], Report]


def check_file(path: str, content: Content[Write], options: ReadOptions, progress: ShowProgress) -> Report:
    try:
        with open_source(path, options.encoding) as source:
            return _check(source, content, options, progress)
    except Refused as refusal:
        raise SetupError(_located(path, refusal)) from None


def import_file(
    client: Client,
    path: str,
    type_: int,
    content: Content[Write],
    options: ReadOptions,
    retry_for_s: float,
    progress: ShowProgress,
) -> Report:
    started = time.monotonic()
    loader = Loader(content.kind(client), retry_for_s)
    try:
        with open_source(path, options.encoding) as source:
            total = _check(source, content, options, progress)["rows"] if source.repeatable else None
            reader = content.reader(source, type_, options)
            with progress("Importing", "rows", total, lambda: loader.written):
                loader.load(reader)
    except Refused as refusal:
        outcome = "Nothing was imported"
        if loader.written:
            outcome = f"The {loader.written:,} rows before it were imported; {_SAFE_TO_REPEAT}"
        raise SetupError(f"{_located(path, refusal)}. {outcome}.") from None
    except (TaoError, KeyboardInterrupt) as error:
        cause = str(error) or "interrupted"
        raise SetupError(
            f"{cause}. At least {loader.written:,} rows were imported; {_SAFE_TO_REPEAT}."
        ) from None
    seconds = round(time.monotonic() - started, 3)
    return {"type": type_, "rows": loader.written, "seconds": seconds, **_understanding(source, reader)}


def _check(source: Source, content: Content[Write], options: ReadOptions, progress: ShowProgress) -> Report:
    reader = content.reader(source, 0, options)
    with progress("Checking", "bytes", source.size, lambda: source.position):
        writes = iter(reader)
        first = [content.preview(write) for write in islice(writes, _PREVIEW_ROWS)]
        rows = len(first) + sum(1 for _ in writes)
    return {**_understanding(source, reader), "rows": rows, "first_rows": first}


def _understanding(source: Source, reader: RowReader[object]) -> Report:
    return {"compression": source.compression, "encoding": source.encoding, **reader.describe()}


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


def _located(path: str, refusal: Refused) -> str:
    return f"{name_of(path)}{', ' if refusal.line else ': '}{refusal}"


def _edge_kind(client: Client) -> WriteKind[EdgeWrite]:
    return WriteKind(
        send=lambda batch: client.write_batch(edges=batch).edges,
        owner=lambda edge: edge.from_id,
        size=lambda edge: _IDS_BYTES + len(edge.data or b""),
        name=lambda edge: f"the edge from {edge.from_id} to {edge.to_id}",
    )


def _edge_preview(edge: EdgeWrite) -> Report:
    return {
        "from": edge.from_id,
        "to": edge.to_id,
        "time": edge.time,
        "rank": edge.rank,
        "hidden": edge.hidden,
        "data": None if edge.data is None else edge.data.decode(errors="backslashreplace"),
    }


def _object_kind(client: Client) -> WriteKind[ObjectWrite]:
    return WriteKind(
        send=lambda batch: client.write_batch(objects=batch).objects,
        owner=lambda write: write.id or 0,
        size=_object_size,
        name=lambda write: f"object {write.id}",
    )


def _object_size(write: ObjectWrite) -> int:
    return _OVERHEAD_BYTES + sum(
        _OVERHEAD_BYTES + len(name) + len(value.blob or (value.text or "").encode())
        for name, value in (write.fields or {}).items()
    )


def _object_preview(write: ObjectWrite) -> Report:
    fields = {name: repr(value)[:PREVIEW_CHARS] for name, value in from_values(write.fields or {}).items()}
    return {"id": write.id, "created_at": write.created_at, "expires_at": write.expires_at, "fields": fields}


EDGES = Content(EdgeReader, _edge_kind, _edge_preview)
OBJECTS = Content(ObjectReader, _object_kind, _object_preview)
