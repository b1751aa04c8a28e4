"""Edges as packed columns: 37 bytes an edge, and no Python object for each.

`to_ids` is big-endian i64s, which is Thrift's binary encoding, so a reply is a slice of it. `records`
has the other fixed-size fields, in one of two layouts that its length tells apart: the wide one is for
edges whose slot has taken four billion writes. `data` has an item only for edges whose data is loaded
and not empty. A PackedEdges is never changed once made.
"""

from collections.abc import Iterable, Sequence
from struct import Struct, error, unpack

import msgspec

from tao.wire.peer_messages import PackedEdges

# Larger data stays in the database until it is asked for, so that fills and changes stay small.
SMALL_DATA = 256
ID_BYTES = 8

_ID = Struct(">q")
# time, id, seq, version, rank, flags
_NARROW = Struct(">qqIIiB")
_WIDE = Struct(">qqqqiB")
_EDGE_ID = Struct(">8xq")
_HIDDEN = 1
_DATA_NOT_LOADED = 2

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

    @property
    def rank_place(self) -> tuple[int, int, int, int]:
        return self.rank, self.time, self.seq, self.to_id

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


def size_in_bytes(edges: PackedEdges) -> int:
    """About what it takes in memory."""
    if not edges.to_ids:
        return 0
    size = 130 + len(edges.to_ids) + len(edges.records)
    if edges.data:
        size += 160 + 120 * len(edges.data) + sum(map(len, edges.data.values()))
    return size


def ids(edges: PackedEdges) -> list[int]:
    return list(unpack(f">{length(edges)}q", edges.to_ids))


def rows(edges: PackedEdges) -> list[Row]:
    records = _layout(edges).iter_unpack(edges.records)
    return [_row(edges, to_id, record) for to_id, record in zip(ids(edges), records, strict=True)]


def row_at(edges: PackedEdges, index: int) -> Row:
    (to_id,) = _ID.unpack_from(edges.to_ids, index * ID_BYTES)
    layout = _layout(edges)
    return _row(edges, to_id, layout.unpack_from(edges.records, index * layout.size))


def edge_id_at(edges: PackedEdges, index: int) -> int:
    edge_id: int = _EDGE_ID.unpack_from(edges.records, index * _layout(edges).size)[0]
    return edge_id


def has_all_data(edges: PackedEdges) -> bool:
    size = _layout(edges).size
    return not any(flags & _DATA_NOT_LOADED for flags in edges.records[size - 1 :: size])


def index_of(edges: PackedEdges, to_id: int) -> int:
    """The edge's position, or -1."""
    wanted = _ID.pack(to_id)
    at = edges.to_ids.find(wanted)
    while at > 0 and at % ID_BYTES:  # The end of one id and the start of the next can spell a third.
        at = edges.to_ids.find(wanted, at + 1)
    return at // ID_BYTES


def count_from_time(edges: PackedEdges, time: int) -> int:
    """How many edges, of some in list order, have this time or a later one."""
    records, size, time_at = edges.records, _layout(edges).size, _ID.unpack_from
    low, high = 0, len(records) // size
    if not high or time_at(records)[0] < time:  # As for nearly every upper bound.
        return 0
    while low < high:
        middle = (low + high) // 2
        if time_at(records, middle * size)[0] >= time:
            low = middle + 1
        else:
            high = middle
    return low


def count_before(edges: PackedEdges, place: tuple[int, ...]) -> int:
    """How many edges, of some in list order, come before this place."""
    low, high, layout = 0, length(edges), _layout(edges)
    while low < high:
        middle = (low + high) // 2
        record = layout.unpack_from(edges.records, middle * layout.size)
        if (record[0], record[2], *_ID.unpack_from(edges.to_ids, middle * ID_BYTES)) > place:
            low = middle + 1
        else:
            high = middle
    return low


def cut(edges: PackedEdges, start: int, stop: int) -> PackedEdges:
    if start == 0 and stop >= length(edges):
        return edges
    size = _layout(edges).size
    part = PackedEdges(
        edges.to_ids[start * ID_BYTES : stop * ID_BYTES],
        edges.records[start * size : stop * size],
    )
    return _with_data_of(edges, part)


def ranks(edges: PackedEdges) -> list[int]:
    return [record[4] for record in _layout(edges).iter_unpack(edges.records)]


def pick(edges: PackedEdges, indexes: Sequence[int]) -> PackedEdges:
    """The edges at these positions, in this order."""
    size = _layout(edges).size
    to_ids = [edges.to_ids[index * ID_BYTES : (index + 1) * ID_BYTES] for index in indexes]
    records = [edges.records[index * size : (index + 1) * size] for index in indexes]
    return _with_data_of(edges, PackedEdges(b"".join(to_ids), b"".join(records)))


def revise(edges: PackedEdges, removed: Iterable[int], inserted: Iterable[Row]) -> PackedEdges:
    """Edges in list order, less those with the `removed` ids, and then with `inserted` in their places."""
    result = PackedEdges(edges.to_ids, edges.records)
    data = dict(edges.data or ())
    for to_id in removed:
        if (index := index_of(result, to_id)) >= 0:
            _splice(result, index, index + 1, NO_EDGES)
            data.pop(to_id, None)
    for row in inserted:
        index = count_before(result, row.place)
        _splice(result, index, index, pack([row]))
        if row.data:
            data[row.to_id] = row.data
    result.data = data or None
    return result


def _with_data_of(edges: PackedEdges, part: PackedEdges) -> PackedEdges:
    if edges.data:
        part.data = {to_id: edges.data[to_id] for to_id in ids(part) if to_id in edges.data} or None
    return part


def _layout(edges: PackedEdges) -> Struct:
    return _NARROW if len(edges.records) * ID_BYTES == len(edges.to_ids) * _NARROW.size else _WIDE


def _pack(listed: list[Row], layout: Struct) -> PackedEdges:
    to_ids, records, data = [], [], {}
    for row in listed:
        flags = (_HIDDEN if row.hidden else 0) | (_DATA_NOT_LOADED if row.data is None else 0)
        to_ids.append(_ID.pack(row.to_id))
        records.append(layout.pack(row.time, row.id, row.seq, row.version, row.rank, flags))
        if row.data:
            data[row.to_id] = row.data
    return PackedEdges(b"".join(to_ids), b"".join(records), data or None) if to_ids else NO_EDGES


def _splice(edges: PackedEdges, start: int, stop: int, new: PackedEdges) -> None:
    layout, records, added = _layout(edges), edges.records, new.records
    if added and _layout(new) is not layout:
        layout, records, added = _WIDE, _pack(rows(edges), _WIDE).records, _pack(rows(new), _WIDE).records
    edges.to_ids = edges.to_ids[: start * ID_BYTES] + new.to_ids + edges.to_ids[stop * ID_BYTES :]
    edges.records = records[: start * layout.size] + added + records[stop * layout.size :]


def _row(edges: PackedEdges, to_id: int, record: tuple[int, ...]) -> Row:
    time, edge_id, seq, version, rank, flags = record
    data = None if flags & _DATA_NOT_LOADED else edges.data.get(to_id, b"") if edges.data else b""
    return Row(to_id, time, seq, edge_id, version, rank, bool(flags & _HIDDEN), data)
