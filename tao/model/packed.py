"""Edges as they travel between nodes and from the database: packed, with no Python object for each.

`to_ids` is big-endian i64s. `records` has the other fixed-size fields, in one of two layouts that its
length tells apart: the wide one is for edges whose slot has taken four billion writes. `data` has an item
only for edges whose data is loaded and not empty. A PackedEdges is never changed once made.
"""

from collections.abc import Iterable
from struct import Struct, error, unpack

import msgspec

from tao.messages.peer import PackedEdges
from tao.messages.public import Edge

# Larger data stays in the database until it is asked for, so that fills and changes stay small.
SMALL_DATA = 256
ID_BYTES = 8
EDGE_WIRE_BYTES = 80  # The most that an Edge takes in either protocol, beside its data.

_ID = Struct(">q")
# time, id, seq, version, rank, flags
_NARROW = Struct(">qqIIiB")
_WIDE = Struct(">qqqqiB")

NARROW_BYTES = _NARROW.size
WIDE_BYTES = _WIDE.size
HIDDEN = 1
DATA_NOT_LOADED = 2

NO_EDGES = PackedEdges(to_ids=b"", records=b"")


class Row(msgspec.Struct, frozen=True, gc=False):
    """One edge of a list."""

    to_id: int
    time: int
    seq: int  # Breaks ties in time. Apart from the version, since a new rank keeps the edge's place.
    id: int
    version: int
    rank: int
    hidden: bool
    data: bytes | None  # None: large, and not loaded.

    @property
    def place(self) -> tuple[int, int, int]:
        """List order is this, descending. to_id settles ties between rows that were inserted by hand."""
        return self.time, self.seq, self.to_id

    def as_edge(self, assoc_type: int, from_id: int) -> Edge:
        assert self.data is not None, "whole edges are read with their data"
        return Edge(
            assoc_type,
            from_id,
            self.to_id,
            self.id,
            self.time,
            self.rank,
            self.version,
            self.hidden,
            self.data,
        )

    def without_large_data(self) -> "Row":
        if self.data is not None and len(self.data) > SMALL_DATA:
            return msgspec.structs.replace(self, data=None)
        return self


def pack(rows: Iterable[Row]) -> PackedEdges:
    listed = list(rows)
    try:
        return _pack(listed, _NARROW)
    except error:
        return _pack(listed, _WIDE)


def length(edges: PackedEdges) -> int:
    return len(edges.to_ids) // ID_BYTES


def ids(edges: PackedEdges) -> list[int]:
    return list(unpack(f">{length(edges)}q", edges.to_ids))


def rows(edges: PackedEdges) -> list[Row]:
    records = _layout(edges).iter_unpack(edges.records)
    return [_row(edges, to_id, record) for to_id, record in zip(ids(edges), records, strict=True)]


def _layout(edges: PackedEdges) -> Struct:
    return _NARROW if len(edges.records) * ID_BYTES == len(edges.to_ids) * _NARROW.size else _WIDE


def _pack(listed: list[Row], layout: Struct) -> PackedEdges:
    to_ids, records, data = [], [], {}
    for row in listed:
        flags = (HIDDEN if row.hidden else 0) | (DATA_NOT_LOADED if row.data is None else 0)
        to_ids.append(_ID.pack(row.to_id))
        records.append(layout.pack(row.time, row.id, row.seq, row.version, row.rank, flags))
        if row.data:
            data[row.to_id] = row.data
    return PackedEdges(b"".join(to_ids), b"".join(records), data or None) if to_ids else NO_EDGES


def _row(edges: PackedEdges, to_id: int, record: tuple[int, ...]) -> Row:
    time, edge_id, seq, version, rank, flags = record
    data = None if flags & DATA_NOT_LOADED else edges.data.get(to_id, b"") if edges.data else b""
    return Row(to_id, time, seq, edge_id, version, rank, bool(flags & HIDDEN), data)
