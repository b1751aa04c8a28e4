"""Rows and fences against the slot map. Slots that are moving, or move during the check, are left out."""

import asyncio
from functools import partial

from sqlalchemy import Connection, Table, exists, or_, select

from tao.admin.check.findings import Report
from tao.admin.session import AdminSession
from tao.catalog.moves import Tier, read_moves
from tao.catalog.records import read_layout
from tao.catalog.view import Layout
from tao.model.slots import SLOT_COUNT, spans_of
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.moves import move_fences, slot_rows
from tao.storage.moves.move_fences import SERVING, VACANT
from tao.storage.moves.slot_rows import SLOT_TABLES, Key
from tao.storage.rows.fences import Fence, FenceState, read_fences
from tao.storage.statements import tables

_DELETE_ROWS = 2000


async def check_placement(session: AdminSession, database: Database, report: Report) -> None:
    catalog = session.databases.catalog
    layout, settled_id = await asyncio.to_thread(catalog.read, _layout_and_settled_id)
    fences, occupied = await asyncio.to_thread(database.run, Purpose.LONG_SNAPSHOT, _survey)
    moves = await asyncio.to_thread(catalog.read, partial(read_moves, finished_too=True))
    unsettled = {move.id for move in layout.moves} | {move.id for move in moves if move.id > settled_id}
    moving = {
        slot for move in moves if move.tier is Tier.DATABASE and move.id in unsettled for slot in move.slots
    }
    mine = set(layout.slots.slots_of(database=database.name)) - moving
    foreign = set(range(SLOT_COUNT)) - mine - moving
    report.checked["slots"] += len(mine)

    # An incoming fence opens when its leader next raises it.
    shut = (
        slot
        for slot in mine
        if slot not in fences or fences[slot].state not in (FenceState.OPEN, FenceState.INCOMING)
    )
    for first, last in spans_of(shut):
        await report.add(
            "placement",
            f"slots {first}-{last} belong in {database.name}, but their fences there are not open",
        )
    still_open = {slot for slot in foreign if slot in fences and fences[slot].state in SERVING}
    for first, last in spans_of(still_open):
        await report.add(
            "placement",
            f"slots {first}-{last} do not belong in {database.name}, but their fences there are open",
        )
    if strays := sorted((foreign & occupied) - still_open):
        text = (
            f"{database.name} has rows of {len(strays)} slots that belong elsewhere, from slot {strays[0]} on"
        )
        await report.add("placement", text, partial(_clear, database, [fences[slot] for slot in strays]))


def _layout_and_settled_id(connection: Connection) -> tuple[Layout, int]:
    return read_layout(connection), max(
        (move.id for move in read_moves(connection, finished_too=True)), default=0
    )


def _survey(connection: Connection) -> tuple[dict[int, Fence], set[int]]:
    fence = tables.fence
    has_rows = or_(*(exists().where(table.c.slot == fence.c.slot) for table in SLOT_TABLES))
    occupied = set(connection.execute(select(fence.c.slot).where(has_rows)).scalars())
    return read_fences(connection, range(SLOT_COUNT)), occupied


async def _clear(database: Database, fences: list[Fence]) -> None:
    for fence in fences:
        await asyncio.to_thread(_clear_slot, database, fence)


def _clear_slot(database: Database, fence: Fence) -> None:
    span = (fence.slot, fence.slot)

    def delete(connection: Connection, table: Table, after: Key | None) -> Key | None:
        move_fences.hold(connection, span, fence.move_id, VACANT)  # Refuses once a new move has begun here.
        return slot_rows.delete_chunk(connection, table, span, after, _DELETE_ROWS)

    for table in SLOT_TABLES:
        after = None
        while after := database.write(partial(delete, table=table, after=after)):
            pass
