"""Delivers what is left in the outbox, such as when a node died between an edge and its inverse."""

import asyncio
import contextlib
from functools import partial
from time import monotonic

from leader.store import Store
from tao.model.errors import TaoError
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import EdgeKey, counterpart
from tao.routing.forwarder import Forwarder
from tao.routing.operations import of_match
from tao.storage.moves import slot_rows
from tao.storage.moves.slot_rows import Values
from tao.storage.rows import outbox
from tao.storage.statements import tables

_INTERVAL_S = 0.5
_PAGE_PAUSE_S = 0.02
_PAGE_ROWS = 500
_MAX_LEFT = 20_000
_STEP_S = 2.0


async def sweep_outbox(store: Store, forwarder: Forwarder) -> None:
    earlier: set[Values] = set()
    while True:
        # Many rows mean that a large batch is under way, whose sender needs longer.
        await asyncio.sleep(_INTERVAL_S if len(earlier) < _PAGE_ROWS else _STEP_S)
        if forwarder.router.watcher.view.layout.inverses and (spans := store.held_slots.wanted_spans()):
            with contextlib.suppress(TaoError):  # The fence monitor reports a database in trouble.
                earlier = await _sweep(store, forwarder, (spans[0][0], spans[-1][1]), earlier)


async def _sweep(
    store: Store, forwarder: Forwarder, span: tuple[int, int], earlier: set[Values]
) -> set[Values]:
    """Returns the rows that are left for the next sweep, since their senders may yet deliver them."""
    left: set[Values] = set()
    after = None
    while True:
        read = partial(slot_rows.read_chunk, table=tables.outbox, span=span, after=after, limit=_PAGE_ROWS)
        rows, after = await store.reader.read_long(read, monotonic() + _STEP_S)
        rows = [row for row in rows if store.held_slots.owner(row[0]) and row[4] != outbox.PREPARED]
        if len(left) < _MAX_LEFT:
            left.update(row for row in rows if row[4] != outbox.DELIVERED and row not in earlier)
        await _deliver(store, forwarder, [row for row in rows if row not in left])
        if after is None:
            return left
        await asyncio.sleep(_PAGE_PAUSE_S)


async def _deliver(store: Store, forwarder: Forwarder, rows: list[Values]) -> None:
    inverses = forwarder.router.watcher.view.layout.inverses
    mine = {EdgeKey(*row[1:4]): row[4] for row in rows if row[1] in inverses}
    spent = {
        edge: version
        for edge, version in mine.items()
        if version == outbox.DELIVERED and inverses[edge.assoc_type].phase is InversePhase.MATCHING
    }
    if spent:
        await store.writers.run(partial(outbox.acknowledge, finished=spent, delivered={}))
    pending = (counterpart(inverses, edge) for edge, version in mine.items() if version != outbox.DELIVERED)
    await forwarder.deliver([of_match(*edge) for edge in pending if edge], monotonic() + _STEP_S)
