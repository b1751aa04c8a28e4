"""Handlers for the calls that need the cluster's secret."""

from typing import Protocol

from tao.cache.store import Cache
from tao.concurrency.background import Pacer
from tao.messages.peer import (
    CommitReply,
    CommitRequest,
    Envelope,
    FeedPullReply,
    FeedPullRequest,
    FeedReadReply,
    FeedReadRequest,
    FetchRequest,
    ForgetRequest,
    OperationsRequest,
    PullReply,
    PullRequest,
    SampleReply,
    SampleRequest,
    SequencesReply,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    SlotTypesRequest,
    WarmRequest,
)
from tao.messages.public import AssocTypesReply
from tao.model.fetches import snapshot_size
from tao.model.limits import Limits

_SAMPLE_AMONG_RECENT = 200_000


class LeaderHandlers(Protocol):
    """The calls that only a leader answers. The leader role implements them."""

    def fetch(self, request: FetchRequest) -> object:
        """A promise or a coroutine for the reply, as for `write`."""

    def write(self, request: OperationsRequest) -> object: ...

    def deadline_of(self, envelope: Envelope, own_deadline: float) -> float:
        """When a call's sender gives up. `own_deadline` is the one that this node gave the call."""

    async def commit(self, request: CommitRequest, own_deadline: float, is_atomic: bool) -> CommitReply: ...

    async def match(self, request: CommitRequest, own_deadline: float) -> CommitReply: ...

    async def scan(self, request: SlotScanRequest) -> SlotScanReply: ...

    async def types(self, request: SlotTypesRequest) -> AssocTypesReply: ...

    async def pull(self, request: PullRequest) -> PullReply: ...

    async def read_feed(self, request: FeedReadRequest) -> FeedReadReply: ...

    async def pull_feed(self, request: FeedPullRequest) -> FeedPullReply: ...

    async def sequences(self, request: SequencesRequest) -> SequencesReply: ...


class CacheCalls:
    """The calls by which moves and `tao check` reach any node's cache."""

    def __init__(self, cache: Cache, limits: Limits) -> None:
        self._cache = cache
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
