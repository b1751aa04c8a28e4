"""The work of `tao import`: check the whole file where it can be read twice, then write it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

from tao import Client
from tao.cli.common import printable
from tao.cli.loader import Kind, Loader, Write
from tao.cli.meter import meter
from tao.edgelist.errors import Refused
from tao.edgelist.objects import ObjectReader
from tao.edgelist.options import ReadOptions
from tao.edgelist.reader import EdgeReader
from tao.edgelist.source import Source, open_source
from tao.errors import SetupError, TaoError
from tao.values import from_values
from tao.wire.messages import EdgeWrite, ObjectWrite

Report = dict[str, Any]
_Read = TypeVar("_Read", covariant=True)

_PREVIEW_ROWS = 10
_PREVIEW_CHARS = 80
_OVERHEAD_BYTES = 64
_SAFE_TO_REPEAT = "importing again is safe"


class Reader(Protocol[_Read]):
    def __iter__(self) -> Iterator[_Read]: ...

    def describe(self) -> dict[str, object]: ...


@dataclass(frozen=True, slots=True)
class Content(Generic[Write]):
    """What a file holds: edges or objects."""

    reader: Callable[[Source, int, ReadOptions], Reader[Write]]
    kind: Callable[[Client], Kind[Write]]
    preview: Callable[[Write], Report]


def check_file(path: str, content: Content[Write], options: ReadOptions) -> Report:
    try:
        with open_source(path, options.encoding) as source:
            return _check(source, content, options)
    except Refused as refusal:
        raise SetupError(_located(path, refusal)) from None


def import_file(
    client: Client, path: str, type_: int, content: Content[Write], options: ReadOptions, patience_s: float
) -> Report:
    started = time.monotonic()
    loader = Loader(content.kind(client), patience_s)
    try:
        with open_source(path, options.encoding) as source:
            total = _check(source, content, options)["rows"] if source.repeatable else None
            reader = content.reader(source, type_, options)
            with meter("Importing", "rows", total, lambda: loader.written):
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


def summary_lines(report: Report, path: str) -> Iterator[str]:
    """What an import did, and whatever about it might surprise."""
    yield (
        f"Imported {report['rows']:,} rows from {_name_of(path)} into type {report['type']} "
        f"in {report['seconds']:.1f} s."
    )
    if report.get("times"):
        yield f"Times were read as {report['times']}."
        if report["rows_without_time"]:
            yield f"{report['rows_without_time']:,} rows had no time, so new edges got the present one."
    if report.get("ignored_columns"):
        yield f"Ignored: {printable(', '.join(report['ignored_columns']))} (see --columns)."


def dry_run_lines(report: Report) -> Iterator[str]:
    for key, value in report.items():
        if key != "first_rows":
            text = ", ".join(value) if isinstance(value, list) else value
            yield f"{key.replace('_', ' '):<19}{printable(str('none' if text in (None, '') else text))}"
    for row in report["first_rows"]:
        yield "  " + "  ".join(
            f"{key} {_cell(key, value)}" for key, value in row.items() if value is not None
        )
    yield "Nothing was imported: this was a dry run."


def _check(source: Source, content: Content[Write], options: ReadOptions) -> Report:
    reader = content.reader(source, 0, options)
    with meter("Checking", "bytes", source.size, lambda: source.position):
        writes = iter(reader)
        first = [content.preview(write) for write in islice(writes, _PREVIEW_ROWS)]
        rows = len(first) + sum(1 for _ in writes)
    return {**_understanding(source, reader), "rows": rows, "first_rows": first}


def _understanding(source: Source, reader: Reader[object]) -> Report:
    return {"compression": source.compression, "encoding": source.encoding, **reader.describe()}


def _name_of(path: str) -> str:
    return "standard input" if path == "-" else printable(path)


def _located(path: str, refusal: Refused) -> str:
    return f"{_name_of(path)}{', ' if refusal.line else ': '}{refusal}"


def _cell(key: str, value: object) -> str:
    if key == "time" and isinstance(value, int) and abs(value) < 10**13:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=value)
        return moment.isoformat(timespec="milliseconds")
    return printable(str(value)[:_PREVIEW_CHARS])


def _edge_kind(client: Client) -> Kind[EdgeWrite]:
    return Kind(
        send=lambda batch: client.write_batch(edges=batch).edges,
        owner=lambda edge: edge.from_id,
        size=lambda edge: _OVERHEAD_BYTES + len(edge.data or b""),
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


def _object_kind(client: Client) -> Kind[ObjectWrite]:
    return Kind(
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
    fields = {name: repr(value)[:_PREVIEW_CHARS] for name, value in from_values(write.fields or {}).items()}
    return {"id": write.id, "created_at": write.created_at, "expires_at": write.expires_at, "fields": fields}


EDGES = Content(EdgeReader, _edge_kind, _edge_preview)
OBJECTS = Content(ObjectReader, _object_kind, _object_preview)
