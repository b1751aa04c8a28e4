"""Naming types, and declaring their inverses.

A declaration goes in phases, or it would erase the edges that exist only in the second direction. Each
phase raises every slot's generation, so that a leader that has not heard of it is fenced.
"""

import asyncio
import re
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic

from sqlalchemy import Connection, func, select, update

from tao.admin.declarations.indexes import require_not_reserved
from tao.admin.declarations.phases import (
    WRITE_S,
    end_earlier_writes,
    failure_of,
    fence_out_old_leaders,
    raise_generations,
    send_until_decided,
)
from tao.admin.namespaces import require_no_crossing
from tao.admin.session import AdminSession
from tao.admin.walk import walk_edges
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.types import save_type
from tao.catalog.view import Layout
from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.errors import SetupError
from tao.model.types.edge_types import InversePhase, TypeRecord
from tao.model.types.inverses import EdgeKey
from tao.routing.operations import of_edge
from tao.storage.statements import tables

_NO_SUCH_VERSION = -1


def plan_type(
    layout: Layout, number: int, name: str | None, inverse: int | None, after_target: bool | None
) -> TypeRecord:
    """The type as it would be, or else why it cannot be.

    None leaves a fact as it is. An empty name takes the name away.
    """
    require_not_reserved(layout, [number] if inverse is None else [number, inverse])
    types = layout.types
    record = types.get(number, TypeRecord(number))
    if name:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]{0,63}", name):
            raise SetupError(
                f"{name!r} cannot name a type: use a letter, then up to 63 letters, digits, _ . and -"
            )
        if taken := [each.assoc_type for each in types.values() if each.name == name and each != record]:
            raise SetupError(f"type {taken[0]} is already named {name}")
    if name is not None:
        record = record._replace(name=name or None)
    if after_target is not None:
        record = record._replace(after_target=after_target)
    if inverse is not None and inverse != record.inverse:
        other = types.get(inverse, TypeRecord(inverse))
        for each in (record, other):
            if each.inverse is not None:
                raise SetupError(
                    f"type {each.assoc_type} already has the inverse {each.inverse}, which is for good"
                )
        record = record._replace(inverse=inverse, is_primary=True, phase=InversePhase.FILLING)
        require_no_crossing(layout.namespaces, {number: record})
    return record


def is_new_inverse(layout: Layout, record: TypeRecord) -> bool:
    return record.inverse is not None and record.assoc_type not in layout.inverses


def set_type(
    connection: Connection, number: int, name: str | None, inverse: int | None, after_target: bool | None
) -> None:
    layout = lock_layout(connection)
    record = plan_type(layout, number, name, inverse, after_target)
    if inverse is not None and is_new_inverse(layout, record):
        other = layout.types.get(inverse, TypeRecord(inverse))
        save_type(connection, other._replace(inverse=number, phase=InversePhase.FILLING))
        raise_generations(connection)
    save_type(connection, record)


async def fill_in_inverse(session: AdminSession, number: int, advance: Callable[[int], object]) -> None:
    """Safe to repeat, and to interrupt: until it ends, writes keep both directions right by themselves."""
    record = (await session.fresh_view()).layout.types[number]
    if record.inverse is None or record.phase is not InversePhase.FILLING:
        return
    pair = {number, record.inverse}
    await end_earlier_writes(session)
    await asyncio.to_thread(_level_sequences, session)
    async for edges in walk_edges(session, pair):
        await send_until_decided(edges, partial(_join, session))
        advance(len(edges))
    await asyncio.to_thread(commit_change, session.databases.catalog, partial(_start_matching, pair=pair))
    await fence_out_old_leaders(session)


def _level_sequences(session: AdminSession) -> None:
    """Raises the fences' sequences, since an edge now takes its versions from its primary's slot."""
    layout, sequence = session.layout, tables.fence.c.last_sequence
    databases = [
        session.databases.named(name, layout)
        for name in {span.placement.database for span in layout.slots.ranges}
    ]
    highest = max(
        each.read(lambda db: db.execute(select(func.max(sequence))).scalar_one()) for each in databases
    )
    for each in databases:
        commit_change(
            each,
            lambda db: db.execute(
                update(tables.fence).where(sequence < highest).values(last_sequence=highest)
            ),
        )


async def _join(session: AdminSession, edges: Sequence[EdgeKey]) -> dict[EdgeKey, str]:
    """Joins the pairs with conditional writes that cannot apply. Any write to a pair joins it."""
    writes = [of_edge(EdgeWrite(EdgeAction.TOUCH, *edge, if_version=_NO_SUCH_VERSION)) for edge in edges]
    delivery = await session.forwarder.deliver(writes, monotonic() + WRITE_S)
    for each in delivery.operations + delivery.matches:
        if (failure := failure_of(each)) is not None:
            return dict.fromkeys(edges, f"the inverse is declared, but not yet filled in: {failure}")
    return {}


def _start_matching(connection: Connection, pair: set[int]) -> None:
    types = lock_layout(connection).types
    for number in pair:
        save_type(connection, types[number]._replace(phase=InversePhase.MATCHING))
    raise_generations(connection)
