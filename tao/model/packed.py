"""Edges as they travel between nodes and from the database: packed, with no Python object for each.

`to_ids` is big-endian i64s. `records` has the other fixed-size fields, in one of two layouts that its
length tells apart: the wide one is for edges whose slot has taken four billion writes. `data` has an item
only for edges whose data is loaded and not empty. A PackedEdges is never changed once made.
"""

from collections.abc import Iterable
from struct import Struct, unpack

import msgspec

from tao.messages.peer import PackedEdges
from tao.messages.public import Edge
from tao.native import memory

# Larger data stays in the database until it is asked for, so that fills and changes stay small.
SMALL_DATA = 256
ID_BYTES = 8
EDGE_WIRE_BYTES = 80  # The most that an Edge takes in either protocol, beside its data.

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


def pack(rows: Iterable[Row], with_large_data: bool = True) -> PackedEdges:
    listed = list(rows)
    if not listed:
        return NO_EDGES
    width = 4
    for row in listed:
        if (row.seq | row.version) >> 32:
            width = 8
    size = NARROW_BYTES if width == 4 else WIDE_BYTES
    to_ids, records, data = bytearray(8 * len(listed)), bytearray(size * len(listed)), {}
    for place, row in enumerate(listed):
        at, flags = place * size, HIDDEN if row.hidden else 0
        if row.data is None or (len(row.data) > SMALL_DATA and not with_large_data):
            flags |= DATA_NOT_LOADED
        elif row.data:
            data[row.to_id] = row.data
        memory.store(to_ids, 8 * place, 8, row.to_id)
        memory.store(records, at, 8, row.time)
        memory.store(records, at + 8, 8, row.id)
        memory.store(records, at + 16, width, row.seq)
        memory.store(records, at + 16 + width, width, row.version)
        memory.store(records, at + size - 5, 4, row.rank)
        memory.store(records, at + size - 1, 1, flags)
    return PackedEdges(bytes(to_ids), bytes(records), data or None)


def length(edges: PackedEdges) -> int:
    return len(edges.to_ids) // ID_BYTES


def ids(edges: PackedEdges) -> list[int]:
    return list(unpack(f">{length(edges)}q", edges.to_ids))


def rows(edges: PackedEdges) -> list[Row]:
    records = _layout(edges).iter_unpack(edges.records)
    return [_row(edges, to_id, record) for to_id, record in zip(ids(edges), records, strict=True)]


def _layout(edges: PackedEdges) -> Struct:
    return _NARROW if len(edges.records) * ID_BYTES == len(edges.to_ids) * _NARROW.size else _WIDE


def _row(edges: PackedEdges, to_id: int, record: tuple[int, ...]) -> Row:
    time, edge_id, seq, version, rank, flags = record
    data = None if flags & DATA_NOT_LOADED else edges.data.get(to_id, b"") if edges.data else b""
    return Row(to_id, time, seq, edge_id, version, rank, bool(flags & HIDDEN), data)
