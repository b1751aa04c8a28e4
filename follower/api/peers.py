"""Answering other nodes, while this one leads. Their misses go through this node's cache."""

from time import monotonic

from follower.reads.fills import Fills, Pending
from tao.background import Pacer, wait_for_all
from tao.cache.snapshots import to_snapshot
from tao.cache.store import Cache
from tao.errors import NotMine, TaoError, Unavailable
from tao.keys import slot_of_key
from tao.limits import Limits
from tao.routing.router import Router
from tao.upstream import LocalLeader, snapshot_size
from tao.wire.peer_messages import (
    CommitReply,
    CommitRequest,
    Envelope,
    Fetch,
    Fetched,
    FetchReply,
    FetchRequest,
    ForgetRequest,
    PullReply,
    PullRequest,
    SampleReply,
    SampleRequest,
    SequencesReply,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    Snapshot,
    WarmRequest,
)
from tao.wire.replies import to_peer_error

_CATCH_UP_S = 0.25
_SAMPLE_AMONG_RECENT = 200_000


class PeerCalls:
    def __init__(self, cache: Cache, fills: Fills, router: Router, limits: Limits) -> None:
        self._cache = cache
        self._fills = fills
        self._router = router
        self._limits = limits

    def warm(self, request: WarmRequest) -> bool:
        for entry in request.entries:
            self._cache.adopt(entry)
        return True

    def forget(self, request: ForgetRequest) -> bool:
        for key in request.keys:
            self._cache.forget(key)
        return True

    async def sample(self, request: SampleRequest) -> SampleReply:
        keys = request.keys
        if keys is None:
            keys = self._cache.sample_keys(max(0, request.limit), _SAMPLE_AMONG_RECENT)
        entries, pacer = [], Pacer()
        budget = self._limits.max_message
        for entry in filter(None, map(self._cache.export, keys)):
            entries.append(entry)
            if (budget := budget - snapshot_size(entry.snapshot)) < 0:
                break
            if pacer.is_due():
                await pacer.rest()
        return SampleReply(entries)

    async def commit(self, request: CommitRequest) -> CommitReply:
        leader, deadline = await self._leader(request.envelope)
        if request.envelope.map_version > self._router.watcher.view.layout.version:
            # The sender may have turned a write round for an inverse that this node knows nothing of.
            raise self._not_mine("has yet to read the catalog that the sender has read")
        return await leader.commit([*request.edges, *request.objects], deadline)

    async def match(self, request: CommitRequest) -> CommitReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.match(request.edges, deadline)

    async def scan(self, request: SlotScanRequest) -> SlotScanReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.scan(request, deadline)

    async def pull(self, request: PullRequest) -> PullReply:
        leader, deadline = await self._leader(request.envelope)
        return await leader.pull(request.after, deadline)

    async def sequences(self, request: SequencesRequest) -> SequencesReply:
        leader, deadline = await self._leader(request.envelope)
        return SequencesReply(await leader.sequences(request.span, deadline))

    async def fetch(self, request: FetchRequest) -> FetchReply:
        leader, deadline = await self._leader(request.envelope)
        started: list[Snapshot | TaoError | Pending] = []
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
        """This node's, and the sender's deadline."""
        watcher, deadline = self._router.watcher, monotonic() + envelope.budget_ms / 1000
        if envelope.map_version > watcher.view.layout.version:
            await watcher.refresh(min(_CATCH_UP_S, deadline - monotonic()))
        leader = self._router.local
        if leader is None or leader.epoch < envelope.epoch:
            watcher.hurry()
            raise self._not_mine(f"does not lead shard {self._router.shard}")
        return leader, deadline

    def _too_much(self) -> NotMine:
        return self._not_mine("has more to send than fits in one reply")  # The sender asks again.

    def _start(self, leader: LocalLeader, fetch: Fetch) -> Snapshot | TaoError | Pending:
        slot = slot_of_key(fetch.key)
        if not leader.serves(slot):
            return self._not_mine(f"is not serving slot {slot}")
        entry = None if fetch.strong else self._cache.trusted(fetch.key, fetch.min_sequence)
        if entry is not None and (snapshot := self._cache.extract(entry, fetch)) is not None:
            return snapshot
        return self._fills.start(fetch)

    def _finish(self, fetch: Fetch, pending: Pending) -> Snapshot | TaoError:
        if not pending.done():
            return Unavailable("the database did not answer the leader in time")
        filled = pending.result()
        if isinstance(filled, TaoError):
            return filled
        # The entry cannot answer if the list's count is wrong, as after an edit by hand.
        return to_snapshot(filled.entry, fetch, filled.snapshot.as_of, monotonic()) or filled.snapshot

    def _not_mine(self, why: str) -> NotMine:
        return NotMine(f"{self._router.address} {why}", self._router.watcher.view.layout.version)
