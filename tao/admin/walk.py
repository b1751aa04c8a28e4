"""Reading rows straight from the databases, following slots that move meanwhile."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from functools import partial
from time import monotonic
from typing import TypeVar

from sqlalchemy import ColumnElement, Connection, Table, func, select

from tao.admin.session import AdminSession
from tao.model.errors import Unavailable
from tao.model.slots import SLOT_COUNT
from tao.model.types.inverses import EdgeKey
from tao.storage.connections.engines import Purpose
from tao.storage.moves.slot_rows import Key, Span, after_key
from tao.storage.rows.fences import FenceState, read_fences
from tao.storage.statements.tables import edge, fence, graph_object

K = TypeVar("K")
V = TypeVar("V")

_WINDOW_SLOTS = 1024
PAGE_ROWS = 1000
_RETRY_FOR_S = 30
_RETRY_S = 0.05


async def walk_edges(session: AdminSession, types: Collection[int]) -> AsyncIterator[list[EdgeKey]]:
    async for keys in walk_keys(session, edge, edge.c.assoc_type.in_(sorted(types))):
        yield [EdgeKey(*key[1:]) for key in keys]


async def walk_objects(session: AdminSession, object_type: int) -> AsyncIterator[list[int]]:
    """Their ids, those of expired ones too."""
    async for keys in walk_keys(session, graph_object, graph_object.c.object_type == object_type):
        yield [id_ for _slot, id_ in keys]


async def walk_keys(
    session: AdminSession, table: Table, *terms: ColumnElement[bool]
) -> AsyncIterator[list[Key]]:
    """The primary keys of the rows that meet the terms. A row that is there throughout is given once."""
    slot, after = 0, None
    give_up_at = monotonic() + _RETRY_FOR_S
    while slot < SLOT_COUNT:
        layout = session.layout
        span = next(span for span in layout.slots.ranges if span.last >= slot)
        last = min(span.last, slot + _WINDOW_SLOTS - 1)
        database = session.databases.named(span.placement.database, layout)
        read = partial(_page, table=table, span=(slot, last), terms=terms, after=after)
        keys = await asyncio.to_thread(database.run, Purpose.LONG_SNAPSHOT, read)
        if keys is None:
            await _wait_for_move(database.name, f"slots {slot}-{last}", give_up_at)
            continue
        if keys:
            yield keys
        slot, after = (keys[-1][0], keys[-1]) if len(keys) == PAGE_ROWS else (last + 1, None)
        give_up_at = monotonic() + _RETRY_FOR_S


async def read_where_served(
    session: AdminSession,
    keys: Iterable[K],
    slot_of: Callable[[K], int],
    read: Callable[[Connection, list[K]], Mapping[K, V]],
) -> dict[K, V]:
    """Reads each key in the database that serves its slot. A key that `read` leaves out is read again."""

    def read_served(connection: Connection, wanted: list[K]) -> Mapping[K, V]:
        fences = read_fences(connection, set(map(slot_of, wanted)))
        slots = {slot for slot, each in fences.items() if each.state <= FenceState.LOGGING}
        served = [key for key in wanted if slot_of(key) in slots]
        return read(connection, served) if served else {}

    found: dict[K, V] = {}
    left, give_up_at = list(keys), monotonic() + _RETRY_FOR_S
    while left:
        layout, known = session.layout, len(found)
        groups: defaultdict[str, list[K]] = defaultdict(list)
        for key in left:
            groups[layout.slots.placements[slot_of(key)].database].append(key)
        for name, wanted in groups.items():
            work = partial(read_served, wanted=wanted)
            found.update(await asyncio.to_thread(session.databases.named(name, layout).read, work))
        if len(found) == known:
            await _wait_for_move(next(iter(groups)), f"slot {slot_of(left[0])}", give_up_at)
        else:
            give_up_at = monotonic() + _RETRY_FOR_S
        left = [key for key in left if key not in found]
    return found


async def _wait_for_move(database: str, slots: str, give_up_at: float) -> None:
    if monotonic() > give_up_at:
        raise Unavailable(f"database {database} is not serving {slots}: see `tao moves`")
    await asyncio.sleep(_RETRY_S)


def _page(
    connection: Connection,
    table: Table,
    span: Span,
    terms: Collection[ColumnElement[bool]],
    after: Key | None,
) -> list[Key] | None:
    slots = range(span[0], span[1] + 1)
    serving = select(func.count()).where(
        fence.c.slot.between(*span), fence.c.state <= int(FenceState.LOGGING)
    )
    if connection.execute(serving).scalar_one() != len(slots):
        return None
    # Naming each slot lets the index skip the other types.
    within = (table.c.slot.in_(slots), *terms) if terms else ()
    statement = select(*table.primary_key).where(*within, *after_key(connection, table, span, after))
    return list(map(tuple, connection.execute(statement.order_by(*table.primary_key).limit(PAGE_ROWS))))
