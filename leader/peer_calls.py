"""Handlers for the calls that other nodes make on a leader. Their misses go through this node's cache."""

from collections.abc import Callable
from time import monotonic

from tao.cache.snapshots import PendingFill, to_snapshot
from tao.cache.store import Cache
from tao.concurrency.background import Pacer, wait_for_all
from tao.messages.peer import (
    CommitReply,
    CommitRequest,
    Envelope,
    Fetch,
    Fetched,
    FetchReply,
    FetchRequest,
    PullReply,
    PullRequest,
    SequencesReply,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    SlotTypesRequest,
    Snapshot,
)
from tao.messages.public import AssocTypesReply
from tao.model.errors import NotMine, TaoError, Unavailable
from tao.model.fetches import snapshot_size
from tao.model.keys import slot_of_key
from tao.model.limits import Limits
from tao.routing.router import Router
from tao.routing.upstream import LocalLeader
from tao.wire.replies import to_peer_error

_CATCH_UP_S = 0.25


class LeaderCalls:
    def __init__(
        self, cache: Cache, start_fill: Callable[[Fetch], PendingFill], router: Router, limits: Limits
    ) -> None:
        self._cache = cache
        self._start_fill = start_fill
        self._router = router
        self._limits = limits

    async def commit(self, request: CommitRequest, atomic: bool = False) -> CommitReply:
        leader, deadline = await self._leader(request.envelope)
        if request.envelope.map_version > self._router.watcher.view.layout.version:
            # The sender may have turned a write round for an inverse that this node knows nothing of.
            raise self._not_mine("has yet to read the catalog that the sender has read")
        return await leader.commit([*request.edges, *request.objects], deadline, atomic)

    async def match(self, request: CommitRequest) -> CommitReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.match(request.edges, deadline)

    async def scan(self, request: SlotScanRequest) -> SlotScanReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.scan(request, deadline)

    async def types(self, request: SlotTypesRequest) -> AssocTypesReply:
        leader, deadline = await self._leader(request.envelope)
        return AssocTypesReply(await leader.types(request.span, request.from_id, deadline))

    async def pull(self, request: PullRequest) -> PullReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.pull(request.after, deadline)

    async def sequences(self, request: SequencesRequest) -> SequencesReply:
        leader, deadline = await self._leader(request.envelope)
        return SequencesReply(await leader.sequences(request.span, deadline))

    async def fetch(self, request: FetchRequest) -> FetchReply:
        leader, deadline = await self._leader(request.envelope)
        started: list[Snapshot | TaoError | PendingFill] = []
        budget, pacer = 2 * self._limits.max_message, Pacer()
        for fetch in request.fetches:
            if pacer.is_due():
                await pacer.rest()
            started.append(each := self._start(leader, fetch) if budget >= 0 else self._too_much())
            budget -= snapshot_size(each) if isinstance(each, Snapshot) else 0
        await wait_for_all([each for each in started if not isinstance(each, Snapshot | TaoError)], deadline)
        results, pacer = [], Pacer()
        for fetch, each in zip(request.fetches, started, strict=True):
            if pacer.is_due():
                await pacer.rest()
            if not isinstance(each, Snapshot | TaoError):
                each = self._finish(fetch, each) if budget >= 0 else self._too_much()
                budget -= snapshot_size(each) if isinstance(each, Snapshot) else 0
            results.append(
                Fetched(each) if isinstance(each, Snapshot) else Fetched(error=to_peer_error(each))
            )
        return FetchReply(results, leader.authoritative)

    async def _leader(self, envelope: Envelope) -> tuple[LocalLeader, float]:
        """This node's leader role, and the sender's deadline. Raises NotMine if it does not lead."""
        watcher, deadline = self._router.watcher, monotonic() + envelope.budget_ms / 1000
        if envelope.map_version > watcher.view.layout.version:
            await watcher.refresh(min(_CATCH_UP_S, deadline - monotonic()))
        leader = self._router.local
        if leader is None or leader.epoch < envelope.epoch:
            watcher.poll_soon()
            raise self._not_mine(f"does not lead shard {self._router.shard}")
        return leader, deadline

    def _too_much(self) -> NotMine:
        return self._not_mine("has more to send than fits in one reply")  # The sender asks again.

    def _start(self, leader: LocalLeader, fetch: Fetch) -> Snapshot | TaoError | PendingFill:
        slot = slot_of_key(fetch.key)
        if not leader.serves(slot):
            return self._not_mine(f"is not serving slot {slot}")
        entry = None if fetch.strong else self._cache.trusted(fetch.key, fetch.min_sequence)
        if entry is not None and (snapshot := self._cache.extract(entry, fetch)) is not None:
            return snapshot
        return self._start_fill(fetch)

    def _finish(self, fetch: Fetch, pending: PendingFill) -> Snapshot | TaoError:
        if not pending.done():
            return Unavailable("the database did not answer the leader in time")
        filled = pending.result()
        if isinstance(filled, TaoError):
            return filled
        # The entry cannot answer if the list's count is wrong, as after an edit by hand.
        return to_snapshot(filled.entry, fetch, filled.snapshot.as_of, monotonic()) or filled.snapshot

    def _not_mine(self, why: str) -> NotMine:
        return NotMine(f"{self._router.address} {why}", self._router.watcher.view.layout.version)
