"""The work of `tao import`: check every file that can be read twice, then write them all."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, Generic, Protocol, TypeVar

from tao.bulk.edgelist.errors import EmptyInput, Refused
from tao.bulk.edgelist.findings import Findings
from tao.bulk.edgelist.objects import ObjectReader
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.parts import InputFiles
from tao.bulk.edgelist.reader import EdgeReader
from tao.bulk.edgelist.source import Source
from tao.bulk.loader import Loader, Write, WriteKind
from tao.bulk.progress import ShowProgress
from tao.bulk.refusals import describe_refusals
from tao.client.blocking import Client
from tao.messages.public import EdgeWrite, ErrorCode, ObjectWrite
from tao.model.errors import SetupError, TaoError
from tao.model.values import from_values

Report = dict[str, Any]
_Read = TypeVar("_Read", covariant=True)

PREVIEW_ROWS = 10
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

    reader: Callable[[Source, int, ReadOptions, Findings], RowReader[Write]]
    kind: Callable[[Client], WriteKind[Write]]
    preview: Callable[[Write], Report]
    orient: Callable[[Write], Write] | None = None
    """For a type that is its own inverse."""


def check_file(
    paths: str | Sequence[str], content: Content[Write], options: ReadOptions, progress: ShowProgress
) -> Report:
    """`paths` are files or folders, or "-" for standard input."""
    with InputFiles(paths, options.encoding) as files:
        try:
            return _Pass(files, content, 0, options).check(progress)
        except Refused as refusal:
            raise SetupError(files.located(refusal)) from None


def import_file(
    client: Client,
    paths: str | Sequence[str],
    type_: int,
    content: Content[Write],
    options: ReadOptions,
    retry_for_s: float,
    progress: ShowProgress,
) -> Report:
    started = time.monotonic()
    loader = Loader(content.kind(client), retry_for_s)
    with InputFiles(paths, options.encoding) as files:
        reading = _Pass(files, content, type_, options)
        try:
            symmetric = any(one.assoc_type == one.inverse == type_ for one in client.cluster_map().types)
            total = None
            if files.repeatable:
                check = _Pass(files, content, 0, options)
                total = check.check(progress)["rows"]
                reading.findings.has_times = check.findings.has_times  # Perhaps only a later part has them.
            with progress("Importing", "rows", total, lambda: loader.written):
                rows = reading.rows()
                loader.load(map(content.orient, rows) if symmetric and content.orient else rows)
        except Refused as refusal:
            outcome = "Nothing was imported"
            if loader.written:
                outcome = f"The {loader.written:,} rows before it were imported; {_SAFE_TO_REPEAT}"
            raise SetupError(f"{files.located(refusal)}. {outcome}.") from None
        except (TaoError, KeyboardInterrupt) as error:
            cause = str(error) or "interrupted"
            raise SetupError(
                f"{cause}. At least {loader.written:,} rows were imported; {_SAFE_TO_REPEAT}."
            ) from None
    seconds = round(time.monotonic() - started, 3)
    report = {"type": type_, "rows": loader.written, "seconds": seconds, **reading.report(symmetric)}
    return report | describe_refusals(loader.refusals)


class _Pass(Generic[Write]):
    """One reading of all the files."""

    def __init__(self, files: InputFiles, content: Content[Write], type_: int, options: ReadOptions) -> None:
        self._files = files
        self.findings = Findings(several_parts=len(files.paths) > 1)
        self._content = content
        self._type = type_
        self._options = options
        self._understood: Report = {}

    def rows(self) -> Iterator[Write]:
        return chain.from_iterable(self._readers())  # No Python frame for each row.

    def check(self, progress: ShowProgress) -> Report:
        with progress("Checking", "bytes", self._files.size, lambda: self._files.position):
            writes = self.rows()
            first = [self._content.preview(write) for write in islice(writes, PREVIEW_ROWS)]
            rows = len(first) + sum(1 for _ in writes)
        return {**self.report(symmetric=None), "rows": rows, "first_rows": first}

    def report(self, symmetric: bool | None) -> Report:
        """The layout is the first file's, and the counts are of all."""
        warnings = self.findings.warnings(int(time.time() * 1000), symmetric)
        return {"files": self._files.paths, **self._understood, "warnings": warnings}

    def _readers(self) -> Iterator[RowReader[Write]]:
        for source in self._files.sources():
            try:
                reader = self._content.reader(source, self._type, self._options, self.findings)
            except EmptyInput:
                if self._understood or self._files.current != self._files.paths[-1]:
                    continue
                raise
            yield reader
            self._add({"compression": source.compression, "encoding": source.encoding, **reader.describe()})

    def _add(self, part: Report) -> None:
        total = self._understood
        if not total:
            total.update(part)
        elif "columns" in part:
            total["rows_without_time"] += part["rows_without_time"]
            total["times"] = total["times"] or part["times"]
            total["ignored_columns"] = list(dict.fromkeys(total["ignored_columns"] + part["ignored_columns"]))


def _edge_kind(client: Client) -> WriteKind[EdgeWrite]:
    return WriteKind(
        send=lambda batch: client.write_batch(edges=batch).edges,
        owner=lambda edge: edge.from_id,
        size=lambda edge: _IDS_BYTES + len(edge.data or b""),
        name=lambda edge: f"the edge from {edge.from_id} to {edge.to_id}",
    )


def from_lower_id(edge: EdgeWrite) -> EdgeWrite:
    """Puts both directions of a symmetric pair in one list, so that the later row is written later."""
    if edge.from_id > edge.to_id:
        edge.from_id, edge.to_id = edge.to_id, edge.from_id
    return edge


def _edge_preview(edge: EdgeWrite) -> Report:
    return {
        "from": edge.from_id,
        "to": edge.to_id,
        "time": edge.time,
        "rank": edge.rank,
        "hidden": edge.hidden,
        "data": None if edge.data is None else edge.data.decode(errors="backslashreplace"),
    }


def _object_reader(source: Source, object_type: int, options: ReadOptions, _: Findings) -> ObjectReader:
    return ObjectReader(source, object_type, options)


def _object_kind(client: Client) -> WriteKind[ObjectWrite]:
    return WriteKind(
        send=lambda batch: client.write_batch(objects=batch).objects,
        owner=lambda write: write.id or 0,
        size=_object_size,
        name=lambda write: f"object {write.id}",
        # A conflict means that another object has one of its unique values.
        refusal_codes=(ErrorCode.INVALID_ARGUMENT, ErrorCode.CONFLICT),
    )


def _object_size(write: ObjectWrite) -> int:
    return _OVERHEAD_BYTES + sum(
        _OVERHEAD_BYTES + len(name) + len(value.blob or (value.text or "").encode())
        for name, value in (write.fields or {}).items()
    )


def _object_preview(write: ObjectWrite) -> Report:
    fields = {name: repr(value)[:PREVIEW_CHARS] for name, value in from_values(write.fields or {}).items()}
    return {"id": write.id, "created_at": write.created_at, "expires_at": write.expires_at, "fields": fields}


EDGES = Content(EdgeReader, _edge_kind, _edge_preview, from_lower_id)
OBJECTS = Content(_object_reader, _object_kind, _object_preview)
