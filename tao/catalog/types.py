"""Reading and writing the catalog's table of edge types."""

from sqlalchemy import Connection, select

from tao.model.types.edge_types import InversePhase, TypeRecord
from tao.storage.statements import sql
from tao.storage.statements.tables import edge_type


def read_types(connection: Connection) -> dict[int, TypeRecord]:
    rows = connection.execute(select(edge_type).order_by(edge_type.c.assoc_type))
    return {row[0]: TypeRecord(*row)._replace(phase=InversePhase(row.phase)) for row in rows}


def save_type(connection: Connection, record: TypeRecord) -> None:
    sql.upsert(connection, edge_type, [(*record[:4], record.phase.value, record.after_target)])
