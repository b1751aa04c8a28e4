"""Handles the writes that must read the edge's other direction before they join a batch."""

from collections.abc import Sequence
from functools import partial
from time import monotonic

from msgspec.structs import asdict

from leader.inverses.counterparts import Counterparts
from leader.store import Store
from leader.writes.pair_plan import Joining, Matching
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Signal, map_paced
from tao.messages.peer import CommitReply
from tao.messages.public import EdgeWrite
from tao.model.errors import NotMine
from tao.model.inverses import EdgeKey, counterpart, counterpart_of_write, is_primary
from tao.model.types.edge_types import InversePhase
from tao.model.writes import Write, failed
from tao.storage.rows.fences import FenceOwner
from tao.storage.rows.outbox import EdgeState

_UNSEEN = NotMine("the other direction of the edge cannot be read just now")


class Pairs:
    def __init__(self, watcher: CatalogWatcher, counterparts: Counterparts) -> None:
        self._watcher = watcher
        self._counterparts = counterparts
        self._matching: set[EdgeKey] = set()
        self._released = Signal()

    async def prepare(self, writes: Sequence[Write], deadline: float) -> Sequence[Write]:
        """Adds the other direction's row to each write whose type's inverse is still being filled in."""
        layout = self._watcher.view.layout
        filling = {key: each for key, each in layout.inverses.items() if each.phase is InversePhase.FILLING}
        if not filling:
            return writes
        others = await map_paced(partial(counterpart_of_write, filling), writes)
        seen = await self._counterparts.read(layout, filter(None, others), deadline)

        def joining(index: int) -> Write:
            if (other := others[index]) is None or other not in seen:
                return writes[index]
            return Joining(
                **asdict(writes[index]), other=seen[other].row, other_sequence=seen[other].sequence
            )

        return await map_paced(joining, range(len(writes)))

    async def match(self, store: Store, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        """Makes edges match their primaries.

        Each edge has one such job at a time, or an older read could overwrite a newer.
        """
        in_order = await map_paced(EdgeKey.of, writes)
        edges = set(in_order)
        if not await self._released.until(lambda: self._matching.isdisjoint(edges), deadline - monotonic()):
            raise NotMine("an earlier write of the same inverse edge is still under way")
        self._matching |= edges
        try:
            return await self._match(store, writes, in_order, deadline)
        finally:
            self._matching -= edges
            self._released.notify()

    async def _match(
        self, store: Store, writes: Sequence[EdgeWrite], edges: list[EdgeKey], deadline: float
    ) -> CommitReply:
        layout = self._watcher.view.layout
        owners = store.held_slots.settled_owners(edge.slot for edge in edges)
        primaries = await map_paced(partial(counterpart, layout.inverses), edges)
        wanted = [edge for edge in primaries if edge and is_primary(layout.inverses, edge)]
        seen = await self._counterparts.read(layout, wanted, deadline)
        ready = {index: primary for index, primary in enumerate(primaries) if primary and primary in seen}
        if not ready:
            raise NotMine(_UNSEEN.message, layout.version)

        def job(index: int) -> Matching:
            edge, primary = edges[index], ready[index]
            return _matching(writes[index], edge, layout, primary, seen[primary], owners.get(edge.slot))

        reply = await store.writes.submit(await map_paced(job, list(ready)), deadline)
        results = dict(zip(ready, reply.edges, strict=True))
        matched = (primary for index, primary in ready.items() if results[index].error is None)
        self._counterparts.acknowledge(
            layout, {primary: version for primary in matched if (version := seen[primary].outbox_version)}
        )
        indexes = list(ready)
        refused = {indexes[place] for place in reply.refused}
        reply.refused = [index for index in range(len(writes)) if index in refused or index not in ready]
        reply.edges = [results.get(index) or failed(_UNSEEN) for index in range(len(writes))]
        return reply


def _matching(
    write: EdgeWrite,
    edge: EdgeKey,
    layout: Layout,
    primary: EdgeKey,
    seen: EdgeState,
    owner: FenceOwner | None,
) -> Matching:
    is_filled = layout.inverses[primary.assoc_type].phase is InversePhase.MATCHING
    here, there = layout.slots.placements[edge.slot], layout.slots.placements[primary.slot]
    return Matching(
        write.action,
        *edge,
        None if seen.row is None else seen.row.data,  # So that the queue counts its bytes.
        primary=seen.row,
        owner=owner,
        joined=is_filled or seen.outbox_version is not None,
        rereads_primary=is_filled and (here.shard, here.database) == (there.shard, there.database),
        map_version=layout.version,
    )
