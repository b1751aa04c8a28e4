"""Reading and writing the catalog's tables of edge types, of unique fields and of the feed's types."""

from sqlalchemy import Connection, select

from tao.model.feed.kept_types import KeptType, KeptTypes
from tao.model.types.edge_types import InversePhase, TypeRecord
from tao.model.types.unique import IndexPhase, UniqueField, UniqueFields
from tao.storage.statements import sql
from tao.storage.statements.tables import edge_type, feed_type, unique_field


def read_types(connection: Connection) -> dict[int, TypeRecord]:
    rows = connection.execute(select(edge_type).order_by(edge_type.c.assoc_type))
    return {row[0]: TypeRecord(*row)._replace(phase=InversePhase(row.phase)) for row in rows}


def save_type(connection: Connection, record: TypeRecord) -> None:
    sql.upsert(connection, edge_type, [(*record[:4], record.phase.value, record.after_target)])


def read_unique_fields(connection: Connection) -> UniqueFields:
    rows = connection.execute(select(unique_field).order_by(unique_field.c.entry_type))
    return UniqueFields(UniqueField(*row)._replace(phase=IndexPhase(row.phase)) for row in rows)


def save_unique_field(connection: Connection, field: UniqueField) -> None:
    """The change must also raise every slot's generation, unless it only ends filling or removing."""
    sql.upsert(connection, unique_field, [(*field[:4], field.phase.value)])


def read_kept_types(connection: Connection) -> KeptTypes:
    rows = connection.execute(select(feed_type).order_by(feed_type.c.space))
    return KeptTypes({row.space: KeptType(*row) for row in rows})


def save_kept_type(connection: Connection, kept: KeptType) -> None:
    """The change must also raise every slot's generation, if it enables or disables the type."""
    sql.upsert(connection, feed_type, [kept])
