"""Each list's count against its rows. Both are read in one snapshot, so writes cannot set them apart."""

import asyncio
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, case, func, select

from tao.admin.check.findings import Report, recount
from tao.admin.check.options import CheckOptions
from tao.admin.session import AdminSession
from tao.model.keys import list_key
from tao.model.slots import SLOT_COUNT, slot_of
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.moves import slot_rows
from tao.storage.moves.move_fences import SERVING
from tao.storage.moves.slot_rows import Key
from tao.storage.rows.fences import read_fences
from tao.storage.statements import sql
from tao.storage.statements.tables import edge, edge_list, graph_object

_ALL = (0, SLOT_COUNT - 1)
_LIST_OF_EDGE = (edge.c.slot, edge.c.assoc_type, edge.c.from_id)


class _Tally(NamedTuple):
    key: Key
    stored: int | None
    visible: int


async def check_counts(
    session: AdminSession, database: Database, options: CheckOptions, report: Report
) -> None:
    after: Key | None = None
    while True:
        tallies, after = await asyncio.to_thread(
            database.run, Purpose.LONG_SNAPSHOT, partial(_tally, after=after, limit=options.page_rows)
        )
        report.checked["lists"] += len(tallies)
        for (slot, assoc_type, from_id), stored, visible in tallies:
            name = f"list ({assoc_type}, {from_id}) in {database.name}"
            if slot != slot_of(from_id):
                await report.add(
                    "placement", f"{name} has rows under slot {slot}, and belongs in {slot_of(from_id)}"
                )
            elif stored != visible:
                has = "no count" if stored is None else f"the count {stored}"
                repair = partial(recount, session, list_key(assoc_type, from_id))
                await report.add("count", f"{name} has {has} and {visible} visible edges", repair)
        if after is None:
            return


async def check_objects(database: Database, options: CheckOptions, report: Report) -> None:
    after: Key | None = None
    while keys := await asyncio.to_thread(
        database.read, partial(_object_keys, after=after, limit=options.page_rows)
    ):
        report.checked["objects"] += len(keys)
        for slot, object_id in keys:
            if slot != slot_of(object_id):
                text = f"object {object_id} in {database.name} is under slot {slot}"
                await report.add("placement", f"{text}, and belongs in {slot_of(object_id)}")
        after = keys[-1]


def _tally(connection: Connection, after: Key | None, limit: int) -> tuple[list[_Tally], Key | None]:
    heads = slot_rows.read_chunk(connection, edge_list, _ALL, after, limit)
    within = [] if after is None else [sql.beyond(connection, _LIST_OF_EDGE, after, descending=False)]
    if heads.last is not None:
        within.append(sql.beyond(connection, _LIST_OF_EDGE, heads.last, descending=True, inclusive=True))
    visible = func.count(case((~edge.c.hidden, 1)))
    statement = (
        select(*_LIST_OF_EDGE, visible).where(*within).group_by(*_LIST_OF_EDGE).order_by(*_LIST_OF_EDGE)
    )
    counted = {tuple(row[:3]): row[3] for row in connection.execute(statement.limit(limit))}
    last = max(counted) if len(counted) == limit else heads.last
    stored = {row[:3]: row[3] for row in heads.rows if last is None or row[:3] <= last}
    keys = sorted(stored.keys() | counted.keys())
    fences = read_fences(connection, {key[0] for key in keys}) if keys else {}
    # The rows of a slot that is coming or going are only a part.
    partial_slots = {slot for slot, fence in fences.items() if fence.state not in SERVING}
    return [
        _Tally(key, stored.get(key), counted.get(key, 0)) for key in keys if key[0] not in partial_slots
    ], last


def _object_keys(connection: Connection, after: Key | None, limit: int) -> list[Key]:
    within = slot_rows.after_key(connection, graph_object, _ALL, after)
    key = graph_object.primary_key
    return list(map(tuple, connection.execute(select(*key).where(*within).order_by(*key).limit(limit))))
