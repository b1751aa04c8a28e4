"""Handles the operations that must read the edge's other direction before they join a batch."""

from leader.inverses.counterparts import Counterparts
from leader.plans.pair_plan import Joining, Matching
from leader.store import Store
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Turns, map_paced, result_of
from tao.model.errors import NotMine
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import EdgeKey, counterpart, is_primary
from tao.routing.actions import MATCH
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with
from tao.storage.rows.fences import FenceOwner
from tao.storage.rows.outbox import PREPARED, EdgeState

_UNSEEN = failed_with(NotMine("the other direction of the edge cannot be read just now"))


class Pairs:
    def __init__(self, watcher: CatalogWatcher, counterparts: Counterparts) -> None:
        self._watcher = watcher
        self._counterparts = counterparts
        self._turns = Turns()

    async def join(self, store: Store, operations: list[Operation]) -> list[Outcome]:
        """Submits the writes. If an inverse is being filled in, it first reads their other directions."""
        layout = self._watcher.view.layout

        def other_of(write: Operation) -> EdgeKey | None:
            return counterpart(layout.filling, write.edge()) if write.is_of_one_edge() else None

        others = await map_paced(other_of, operations)
        seen = await self._counterparts.read(layout, filter(None, others), _deadline_of(operations))
        for write, other in zip(operations, others, strict=True):
            if other in seen:
                write.found = Joining(seen[other].row, seen[other].sequence)
        outcomes: list[Outcome] = await result_of(store.write(operations))
        return outcomes

    async def match(self, store: Store, operations: list[Operation]) -> list[Outcome]:
        """Makes edges match their primaries.

        Only one match runs for an edge at a time. Otherwise an older read of the primary could overwrite a
        newer one.
        """
        edges = await map_paced(Operation.edge, operations)
        async with self._turns.take(set(edges), _deadline_of(operations)) as has_turn:
            if not has_turn:
                raise NotMine("an earlier write of the same inverse edge is still under way")
            store.locks.overtaken |= dict.fromkeys(edges, False)
            try:
                return await self._match(store, operations, edges)
            finally:
                for edge in edges:
                    store.locks.overtaken.pop(edge, None)

    async def _match(self, store: Store, operations: list[Operation], edges: list[EdgeKey]) -> list[Outcome]:
        layout = self._watcher.view.layout
        owners = store.held_slots.settled_owners([each.slot for each in operations])

        def primary_of(edge: EdgeKey) -> EdgeKey | None:
            other = counterpart(layout.inverses, edge)
            return other if other and is_primary(layout.inverses, other) else None

        primaries = await map_paced(primary_of, edges)
        seen = await self._counterparts.read(layout, filter(None, primaries), _deadline_of(operations))

        def is_ready(index: int) -> bool:
            each, primary = operations[index], primaries[index]
            if each.action != MATCH or primary is None or primary not in seen:
                return each.action != MATCH
            if seen[primary].outbox_version == PREPARED:  # The inverse may be ahead of its primary.
                return False
            each.found = _matching(layout, each.slot, primary, seen[primary], owners.get(each.slot))
            if (row := seen[primary].row) is not None:
                each.add_weight(len(row.data or b""))
            return True

        flags = await map_paced(is_ready, range(len(operations)))
        if ready := [each for each, flag in zip(operations, flags, strict=True) if flag]:
            await result_of(store.writes.submit(ready))
        outcomes = [each.outcome or _UNSEEN for each in operations]
        matched = {
            primary: version
            for primary, outcome in zip(primaries, outcomes, strict=True)
            if primary
            and not (outcome.code or outcome.is_repeat)
            and (version := seen[primary].outbox_version)
        }
        self._counterparts.acknowledge(layout, matched)
        return outcomes


def _deadline_of(operations: list[Operation]) -> float:
    return max([each.deadline for each in operations])


def _matching(
    layout: Layout, slot: int, primary: EdgeKey, seen: EdgeState, owner: FenceOwner | None
) -> Matching:
    is_filled = layout.inverses[primary.assoc_type].phase is InversePhase.MATCHING
    here, there = layout.slots.placements[slot], layout.slots.placements[primary.slot]
    return Matching(
        seen.row,
        owner,
        joined=is_filled or seen.outbox_version is not None,
        rereads_primary=is_filled and (here.shard, here.database) == (there.shard, there.database),
        map_version=layout.version,
    )
