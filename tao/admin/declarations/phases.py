"""The steps that declaring an inverse, a unique field and a type of the change feed have in common."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import closing
from functools import partial
from time import monotonic
from typing import TypeVar

from sqlalchemy import Connection, update

from tao.admin.session import AdminSession
from tao.admin.walk import walk_keys
from tao.catalog.changes import commit_change
from tao.catalog.upgrade import UpgradeGate, refuse_old_code
from tao.messages.public import ErrorCode
from tao.model.errors import Unavailable
from tao.routing.operations import Operation
from tao.storage.moves.slot_rows import Key
from tao.storage.rows.fences import FenceOwner, raise_fences
from tao.storage.statements import tables

T = TypeVar("T")

WRITE_S = 5.0
RETRY_FOR_S = 30
RETRY_S = 0.1


def raise_generations(connection: Connection) -> None:
    connection.execute(update(tables.slot_range).values(generation=tables.slot_range.c.generation + 1))


async def exclude_old_nodes(session: AdminSession) -> None:
    """Ends the upgrade: from here on, no node of the last release can use the cluster."""
    give_up_at = monotonic() + RETRY_FOR_S
    with closing(UpgradeGate(session.router.watcher, session.databases)) as gate:
        while not gate.is_open:
            try:
                await gate.open(give_up_at)
            except Unavailable:  # It takes a lease to be sure that a silent node has stopped.
                if monotonic() > give_up_at:
                    raise
                await asyncio.sleep(RETRY_S)
    # The gate would do this in the background, and a command may end before that.
    layout = session.layout
    for name in layout.database_urls:
        await asyncio.to_thread(commit_change, session.databases.named(name, layout), refuse_old_code)


async def fence_out_old_leaders(session: AdminSession) -> None:
    layout = (await session.fresh_view()).layout
    for first, last, placement in layout.slots.ranges:
        work = partial(raise_fences, first=first, last=last, owner=FenceOwner(placement.generation, 0))
        await asyncio.to_thread(commit_change, session.databases.named(placement.database, layout), work)


async def end_earlier_writes(session: AdminSession) -> None:
    """Returns once nothing that was planned before the generations rose can be committed any more.

    A prepared transaction has its rows ready, and even a new leader applies them as they are.
    """
    await fence_out_old_leaders(session)
    if await wait_for_transactions(session, RETRY_FOR_S):
        raise Unavailable("an earlier transaction has not ended: see `tao status`")


async def wait_for_transactions(
    session: AdminSession, timeout_s: float, slots: Collection[int] | None = None
) -> set[int]:
    """Waits for the transactions now open, in these slots or in all.

    Returns the slots that still have one.
    """
    give_up_at = monotonic() + timeout_s
    records = await _read_records(session, slots)
    while records and monotonic() < give_up_at:
        await asyncio.sleep(RETRY_S)
        ids = {key[1:] for key in records}
        records = [key for key in await _read_records(session, slots) if key[1:] in ids]
    return {key[0] for key in records}


async def _read_records(session: AdminSession, slots: Collection[int] | None) -> list[Key]:
    pages = walk_keys(session, tables.transaction)
    return [key async for keys in pages for key in keys if slots is None or key[0] in slots]


async def send_until_decided(
    items: Sequence[T], send: Callable[[Sequence[T]], Awaitable[dict[T, str]]]
) -> None:
    """`send` returns the items that must be sent again, each with the reason."""
    give_up_at = monotonic() + RETRY_FOR_S
    while failures := await send(items):
        if len(failures) < len(items):
            give_up_at = monotonic() + RETRY_FOR_S
        elif monotonic() > give_up_at:
            raise Unavailable(next(iter(failures.values())))
        items = list(failures)
        await asyncio.sleep(RETRY_S)


def failure_of(operation: Operation) -> str | None:
    """A conflict is an answer, and so no failure."""
    outcome = operation.outcome
    return outcome.message if outcome and outcome.code not in (0, ErrorCode.CONFLICT) else None
