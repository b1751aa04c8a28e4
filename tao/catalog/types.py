"""Optional facts about edge types: their names and inverses."""

from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import Connection, select

from tao.storage import sql
from tao.storage.tables import edge_type


class InversePhase(StrEnum):
    NONE = "none"
    FILLING = "filling"  # Edges may exist in one direction only. Each is to be kept, and given its inverse.
    MATCHING = "matching"  # The primary direction is the truth.


class TypeRecord(NamedTuple):
    assoc_type: int
    name: str | None = None
    inverse: int | None = None
    is_primary: bool = False  # Of the pair, this one was declared first.
    phase: InversePhase = InversePhase.NONE
    after_target: bool = False  # No edge is older than the object that it points to.


def read_types(connection: Connection) -> dict[int, TypeRecord]:
    rows = connection.execute(select(edge_type).order_by(edge_type.c.assoc_type))
    return {row[0]: TypeRecord(*row)._replace(phase=InversePhase(row.phase)) for row in rows}


def save_type(connection: Connection, record: TypeRecord) -> None:
    sql.upsert(connection, edge_type, [(*record[:4], record.phase.value, record.after_target)])
