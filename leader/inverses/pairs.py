"""The writes that need a look at the other direction before they can join a batch."""

from collections.abc import Sequence
from functools import partial
from time import monotonic

from msgspec.structs import asdict

from leader.inverses.lookout import Lookout
from leader.inverses.plan import Joining, Matching
from leader.store import Store
from tao.background import Pacer, Signal, map_paced
from tao.catalog.types import InversePhase
from tao.catalog.watcher import CatalogWatcher
from tao.errors import NotMine
from tao.inverses import EdgeKey, counterpart, counterpart_of_write, is_primary
from tao.storage.fences import Token
from tao.storage.outbox import Sighting
from tao.upstream import Write, failed
from tao.wire.messages import EdgeWrite
from tao.wire.peer_messages import CommitReply

_UNSEEN = NotMine("the other direction of the edge cannot be read just now")


class Pairs:
    def __init__(self, watcher: CatalogWatcher, lookout: Lookout) -> None:
        self._watcher = watcher
        self._lookout = lookout
        self._matching: set[EdgeKey] = set()
        self._released = Signal()

    async def prepare(self, writes: Sequence[Write], deadline: float) -> Sequence[Write]:
        """While an inverse is being filled in, an edge that only the other direction has still counts."""
        layout = self._watcher.view.layout
        filling = {key: each for key, each in layout.inverses.items() if each.phase is InversePhase.FILLING}
        if not filling:
            return writes
        others = await map_paced(partial(counterpart_of_write, filling), writes)
        seen = await self._lookout.sight(layout, filter(None, others), deadline)

        def joining(index: int) -> Write:
            if (other := others[index]) is None or other not in seen:
                return writes[index]
            return Joining(
                **asdict(writes[index]), other=seen[other].row, other_sequence=seen[other].sequence
            )

        return await map_paced(joining, range(len(writes)))

    async def match(self, store: Store, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        """One job for an edge at a time, or an older look at its primary could be written after a newer."""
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
        tokens = store.claims.tokens(edge.slot for edge in edges)
        primaries = await map_paced(partial(counterpart, layout.inverses), edges)
        wanted = [edge for edge in primaries if edge and is_primary(layout.inverses, edge)]
        seen = await self._lookout.sight(layout, wanted, deadline)
        ready = {index: primary for index, primary in enumerate(primaries) if primary and primary in seen}
        if not ready:
            raise NotMine(_UNSEEN.message, layout.version)

        def job(index: int) -> Matching:
            phase = layout.inverses[ready[index].assoc_type].phase
            return _matching(writes[index], seen[ready[index]], phase, tokens.get(edges[index].slot))

        reply = await store.committer.submit(await map_paced(job, list(ready)), deadline)
        results, pacer = dict(zip(ready, reply.edges, strict=True)), Pacer()
        for index, primary in ready.items():
            if pacer.is_due():
                await pacer.rest()
            if results[index].error is None and (version := seen[primary].outbox_version):
                self._lookout.acknowledge(layout, primary, version)
        indexes = list(ready)
        refused = {indexes[place] for place in reply.refused}
        reply.refused = [index for index in range(len(writes)) if index in refused or index not in ready]
        reply.edges = [results.get(index) or failed(_UNSEEN) for index in range(len(writes))]
        return reply


def _matching(write: EdgeWrite, primary: Sighting, phase: InversePhase, token: Token | None) -> Matching:
    joined = phase is InversePhase.MATCHING or primary.outbox_version is not None
    data = None if primary.row is None else primary.row.data  # So that the queue counts its bytes.
    return Matching(write.action, *EdgeKey.of(write), data, primary=primary.row, token=token, joined=joined)
