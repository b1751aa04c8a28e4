"""Answering other nodes, while this one leads. Their misses go through this node's cache."""

import random
from collections.abc import Callable
from time import monotonic
from typing import Any

from follower.basic import Handler
from follower.fills import Fills, Pending
from tao.background import wait_for_all
from tao.cache.store import Cache
from tao.errors import NotMine, TaoError, Unavailable
from tao.keys import slot_of_key
from tao.limits import Limits
from tao.routing.router import Router
from tao.upstream import LocalLeader, snapshot_size
from tao.wire.peer_messages import (
    CommitReply,
    CommitRequest,
    Fetch,
    Fetched,
    FetchReply,
    FetchRequest,
    SampleReply,
    SampleRequest,
    SequencesReply,
    SequencesRequest,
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

    def handlers(self) -> dict[str, Handler]:
        return {
            "peerFetch": self._as_leader(self._fetch),
            "peerCommit": self._as_leader(self._commit),
            "peerMatch": self._as_leader(
                lambda leader, request, deadline: leader.match(request.edges, deadline)
            ),
            "peerScan": self._as_leader(lambda leader, request, deadline: leader.scan(request, deadline)),
            "peerPull": self._as_leader(
                lambda leader, request, deadline: leader.pull(request.after, deadline)
            ),
            "peerSequences": self._as_leader(self._sequences),
            "peerWarm": lambda args: self._warm(args.request),
            "peerForget": lambda args: self._forget(args.request.keys),
            "peerSample": lambda args: self._sample(args.request),
        }

    def _warm(self, request: WarmRequest) -> bool:
        for entry in request.entries:
            self._cache.adopt(entry)
        return True

    def _forget(self, keys: list[bytes]) -> bool:
        for key in keys:
            self._cache.forget(key)
        return True

    def _sample(self, request: SampleRequest) -> SampleReply:
        keys = request.keys
        if keys is None:
            keys = self._cache.recent_keys(_SAMPLE_AMONG_RECENT)
            keys = random.sample(keys, min(len(keys), max(0, request.limit)))
        entries = []
        budget = self._limits.max_message
        for entry in filter(None, map(self._cache.export, keys)):
            entries.append(entry)
            if (budget := budget - snapshot_size(entry.snapshot)) < 0:
                break
        return SampleReply(entries)

    def _as_leader(self, work: Callable[[LocalLeader, Any, float], Any]) -> Handler:
        async def handle(args: Any) -> object:
            envelope, watcher = args.request.envelope, self._router.watcher
            deadline = monotonic() + envelope.budget_ms / 1000
            if envelope.map_version > watcher.view.layout.version:
                await watcher.refresh(min(_CATCH_UP_S, deadline - monotonic()))
            leader = self._router.local
            if leader is None or leader.epoch < envelope.epoch:
                watcher.hurry()
                raise self._not_mine(f"does not lead shard {self._router.shard}")
            return await work(leader, args.request, deadline)

        return handle

    async def _commit(self, leader: LocalLeader, request: CommitRequest, deadline: float) -> CommitReply:
        if request.envelope.map_version > self._router.watcher.view.layout.version:
            # The sender may have turned a write round for an inverse that this node knows nothing of.
            raise self._not_mine("has yet to read the catalog that the sender has read")
        return await leader.commit([*request.edges, *request.objects], deadline)

    async def _sequences(
        self, leader: LocalLeader, request: SequencesRequest, deadline: float
    ) -> SequencesReply:
        return SequencesReply(await leader.sequences(request.span, deadline))

    async def _fetch(self, leader: LocalLeader, request: FetchRequest, deadline: float) -> FetchReply:
        started = [self._start(leader, fetch) for fetch in request.fetches]
        await wait_for_all([each for each in started if not isinstance(each, Snapshot | TaoError)], deadline)
        results = []
        budget = 2 * self._limits.max_message
        for fetch, each in zip(request.fetches, started, strict=True):
            result = each if isinstance(each, Snapshot | TaoError) else self._finish(fetch, each)
            if isinstance(result, Snapshot) and budget < 0:
                result = self._not_mine("has more to send than fits in one reply")  # The sender asks again.
            if isinstance(result, Snapshot):
                budget -= snapshot_size(result)
                results.append(Fetched(result))
            else:
                results.append(Fetched(error=to_peer_error(result)))
        return FetchReply(results, leader.authoritative)

    def _start(self, leader: LocalLeader, fetch: Fetch) -> Snapshot | TaoError | Pending:
        slot = slot_of_key(fetch.key)
        if not leader.serves(slot):
            return self._not_mine(f"is not serving slot {slot}")
        entry = None if fetch.strong else self._cache.trusted(fetch.key)
        if entry is not None and self._cache.sequence_of(entry) >= fetch.min_sequence:
            snapshot = self._cache.extract(entry, fetch)
            if snapshot is not None:
                return snapshot
        return self._fills.start(fetch)

    def _finish(self, fetch: Fetch, pending: Pending) -> Snapshot | TaoError:
        if not pending.done():
            return Unavailable("the database did not answer the leader in time")
        filled = pending.result()
        if isinstance(filled, TaoError):
            return filled
        # The entry cannot answer if the list's count is wrong, as after an edit by hand.
        return filled.entry.extract(fetch, filled.snapshot.as_of, monotonic()) or filled.snapshot

    def _not_mine(self, why: str) -> NotMine:
        return NotMine(f"{self._router.address} {why}", self._router.watcher.view.layout.version)
