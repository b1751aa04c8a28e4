"""Finding which types of edge are stored, since nothing has to declare one."""

from itertools import islice

from sqlalchemy import Connection

from tao.messages.peer import SlotSpan
from tao.storage.rows.fences import Fenced, FenceOwner, all_admit
from tao.storage.statements import sql
from tao.storage.statements.steps import perform

_TYPES_PER_STATEMENT = 1000


def read_types(connection: Connection, span: SlotSpan, from_id: int | None, owner: FenceOwner) -> list[int]:
    """Those that have ever had a list in these slots. With an id, those of which it has an edge now."""
    first, last = span.first_slot, span.last_slot
    if not perform(connection, all_admit(connection.dialect, [(first, last, owner)])):
        raise Fenced(first, None)
    # Grouping by the start of the key lets the database skip from each type to the next.
    grouped = f"SELECT slot,assoc_type FROM tao_list WHERE slot BETWEEN {first:d} AND {last:d} GROUP BY 1,2"
    types = sorted({assoc_type for _, assoc_type in connection.exec_driver_sql(grouped)})
    if from_id is None:
        return types
    found: list[int] = []
    rest = iter(types)
    while some := list(islice(rest, _TYPES_PER_STATEMENT)):
        found += connection.exec_driver_sql(
            f"SELECT l.assoc_type FROM tao_list l WHERE l.slot={first:d} AND l.from_id={from_id:d}"
            f" AND l.assoc_type IN ({sql.integers(some)}) AND (SELECT 1 FROM tao_edge e WHERE e.slot=l.slot"
            " AND e.assoc_type=l.assoc_type AND e.from_id=l.from_id LIMIT 1) IS NOT NULL"
        ).scalars()
    return sorted(found)
