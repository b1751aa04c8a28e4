"""Pairs of edges. Every write is made on a pair's primary edge, and the other is made to match it."""

from collections.abc import Mapping
from typing import NamedTuple

from tao.messages.public import Edge, EdgeAction, EdgeWrite
from tao.model.keys import list_key
from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.model.types.edge_types import TypeRecord
from tao.model.writes import Write

Inverses = Mapping[int, TypeRecord]  # Only the types that have one.

_NOT_OF_ONE_EDGE = (EdgeAction.RECOUNT, EdgeAction.CHANGE_TYPE, EdgeAction.CHECK_LIST)


class EdgeKey(NamedTuple):
    assoc_type: int
    from_id: int
    to_id: int

    @classmethod
    def of(cls, write: EdgeWrite | Edge) -> "EdgeKey":
        return cls(write.assoc_type, write.from_id, write.to_id)

    @property
    def slot(self) -> int:
        return slot_of(self.from_id)

    @property
    def list_key(self) -> bytes:
        return list_key(self.assoc_type, self.from_id)

    @property
    def row_key(self) -> tuple[int, ...]:
        return (self.slot, *self)


def counterpart(inverses: Inverses, edge: EdgeKey) -> EdgeKey | None:
    """None if the type has no inverse, or the edge is its own."""
    record = inverses.get(edge.assoc_type)
    if record is None or record.inverse is None:
        return None
    other = EdgeKey(record.inverse, edge.to_id, edge.from_id)
    return None if other == edge else other


def counterpart_of_write(inverses: Inverses, write: Write) -> EdgeKey | None:
    if (
        not isinstance(write, EdgeWrite)
        or write.assoc_type not in inverses
        or write.action in _NOT_OF_ONE_EDGE
    ):
        return None
    return counterpart(inverses, EdgeKey.of(write))


def is_primary(inverses: Inverses, edge: EdgeKey) -> bool:
    record = inverses[edge.assoc_type]
    return edge.from_id <= edge.to_id if record.inverse == edge.assoc_type else record.is_primary


def shared_by_pair(row: Row | None) -> tuple[object, ...] | None:
    """The fields that both directions have in common.

    They include the version, so a conditional write can name either direction.
    """
    return None if row is None else (row.version, row.time, row.rank, row.hidden, row.data)
