"""Every edge of some types, straight from the databases, following slots that move meanwhile."""

import asyncio
from collections.abc import AsyncIterator, Collection
from functools import partial
from time import monotonic

from sqlalchemy import Connection, func, select

from tao.admin.session import AdminSession
from tao.model.errors import Unavailable
from tao.model.slots import SLOT_COUNT
from tao.model.types.inverses import EdgeKey
from tao.storage.connections.engines import Purpose
from tao.storage.moves.slot_rows import Key, Span, after_key
from tao.storage.rows.fences import FenceState
from tao.storage.statements.tables import edge, fence

_WINDOW_SLOTS = 1024
_PAGE_ROWS = 1000
_RETRY_FOR_S = 30
_RETRY_S = 0.05


async def walk_edges(session: AdminSession, types: Collection[int]) -> AsyncIterator[list[EdgeKey]]:
    """An edge that is there throughout is given once."""
    slot, after = 0, None
    give_up_at = monotonic() + _RETRY_FOR_S
    while slot < SLOT_COUNT:
        layout = session.layout
        span = next(span for span in layout.slots.ranges if span.last >= slot)
        last = min(span.last, slot + _WINDOW_SLOTS - 1)
        database = session.databases.named(span.placement.database, layout)
        read = partial(_page, span=(slot, last), types=types, after=after)
        keys = await asyncio.to_thread(database.run, Purpose.LONG_SNAPSHOT, read)
        if keys is None:
            if monotonic() > give_up_at:
                raise Unavailable(
                    f"database {database.name} is not serving slots {slot}-{last}: see `tao moves`"
                )
            await asyncio.sleep(_RETRY_S)
            continue
        if keys:
            yield [EdgeKey(*key[1:]) for key in keys]
        slot, after = (keys[-1][0], keys[-1]) if len(keys) == _PAGE_ROWS else (last + 1, None)
        give_up_at = monotonic() + _RETRY_FOR_S


def _page(connection: Connection, span: Span, types: Collection[int], after: Key | None) -> list[Key] | None:
    slots = range(span[0], span[1] + 1)
    serving = select(func.count()).where(
        fence.c.slot.between(*span), fence.c.state <= int(FenceState.LOGGING)
    )
    if connection.execute(serving).scalar_one() != len(slots):
        return None
    # Naming each slot lets the index skip the other types.
    within = (
        edge.c.slot.in_(slots),
        edge.c.assoc_type.in_(sorted(types)),
        *after_key(connection, edge, span, after),
    )
    statement = select(*edge.primary_key).where(*within).order_by(*edge.primary_key).limit(_PAGE_ROWS)
    return list(map(tuple, connection.execute(statement)))
