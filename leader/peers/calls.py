"""Checks that this node leads, and passes each call to its leader role.

Fetches and writes are so common that they get a task only if they are large, or the catalog must be read
first.
"""

from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from msgspec.structs import replace

from leader.peers.fetches import PeerFetches
from leader.peers.older_followers import commit_reply, match_as_operation, write_as_operation
from tao.cache.store import Cache
from tao.concurrency.background import Pacer, map_paced, result_of
from tao.concurrency.promises import Promise
from tao.messages.peer import (
    CommitReply,
    CommitRequest,
    Envelope,
    FeedPullReply,
    FeedPullRequest,
    FeedReadReply,
    FeedReadRequest,
    Fetch,
    FetchRequest,
    OperationsReply,
    OperationsRequest,
    PullReply,
    PullRequest,
    SequencesReply,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    SlotTypesRequest,
)
from tao.messages.public import AssocTypesReply
from tao.model.errors import NotMine
from tao.model.limits import Limits
from tao.model.writes import Write
from tao.routing.operations import Operation, unpack_run
from tao.routing.outcomes import pack
from tao.routing.router import Router
from tao.routing.upstream import LocalLeader

_CATCH_UP_S = 0.25


class LeaderCalls:
    def __init__(
        self, cache: Cache, start_fill: Callable[[Fetch], Promise], router: Router, limits: Limits
    ) -> None:
        self._router = router
        self._watcher = router.watcher
        self._timeout_s = limits.request_timeout_s
        self._fetches = PeerFetches(cache, start_fill, self._not_mine, 2 * limits.max_message)

    def fetch(self, request: FetchRequest) -> object:
        envelope = request.envelope
        if self._is_behind(envelope):
            return self._fetch_later(request)
        return self._fetches.start(
            self._leader(envelope), request.fetches, monotonic() + envelope.budget_ms / 1000
        )

    def write(self, request: OperationsRequest) -> object:
        if len(request.operations) != 1 or self._is_behind(request.envelope):
            return self._write_in_steps(request)
        return self._submit(request, unpack_run(request.operations[0]))

    def deadline_of(self, envelope: Envelope, own_deadline: float) -> float:
        return own_deadline - self._timeout_s + envelope.budget_ms / 1000

    async def commit(self, request: CommitRequest, own_deadline: float, is_atomic: bool) -> CommitReply:
        writes: list[Write] = [*request.edges, *request.objects]
        operations = await map_paced(write_as_operation, writes)
        if is_atomic and operations:
            operations[0].options = replace(operations[0].options, atomic=len(operations))
        return await self._commit(request.envelope, operations, own_deadline)

    async def match(self, request: CommitRequest, own_deadline: float) -> CommitReply:
        return await self._commit(
            request.envelope, await map_paced(match_as_operation, request.edges), own_deadline
        )

    async def scan(self, request: SlotScanRequest) -> SlotScanReply:
        leader, deadline = await self._caught_up(request.envelope)
        return await leader.scan(request, deadline)

    async def types(self, request: SlotTypesRequest) -> AssocTypesReply:
        leader, deadline = await self._caught_up(request.envelope)
        return AssocTypesReply(await leader.types(request.span, request.from_id, deadline))

    async def pull(self, request: PullRequest) -> PullReply:
        arrival = monotonic()
        leader, deadline = await self._caught_up(request.envelope)
        reply = await leader.pull(request.after, deadline, request.follower_id)
        reply.held_us = int(1e6 * (monotonic() - arrival))
        return reply

    async def read_feed(self, request: FeedReadRequest) -> FeedReadReply:
        leader, deadline = await self._caught_up(request.envelope)
        return await leader.read_feed(request, deadline)

    async def pull_feed(self, request: FeedPullRequest) -> FeedPullReply:
        leader, deadline = await self._caught_up(request.envelope)
        return await leader.pull_feed(request.after, deadline)

    async def sequences(self, request: SequencesRequest) -> SequencesReply:
        leader, deadline = await self._caught_up(request.envelope)
        return SequencesReply(await leader.sequences(request.span, deadline))

    async def _fetch_later(self, request: FetchRequest) -> object:
        leader, deadline = await self._caught_up(request.envelope)
        return await result_of(self._fetches.start(leader, request.fetches, deadline))

    async def _write_in_steps(self, request: OperationsRequest) -> object:
        operations, pacer = [], Pacer()
        for run in request.operations:
            if pacer.is_due():
                await pacer.rest()
            operations += unpack_run(run)
        await self._catch_up(request.envelope, _CATCH_UP_S)
        return await result_of(self._submit(request, operations))

    def _submit(self, request: OperationsRequest, operations: list[Operation]) -> Promise:
        leader, answered = self._leader_for_writes(request.envelope), Promise()
        leader.write(operations).add_done_callback(partial(_answer, leader, request, answered))
        return answered

    async def _commit(
        self, envelope: Envelope, operations: list[Operation], own_deadline: float
    ) -> CommitReply:
        deadline = self.deadline_of(envelope, own_deadline)
        for each in operations:
            each.deadline = deadline
        await self._catch_up(envelope, deadline - monotonic())
        leader = self._leader_for_writes(envelope)
        outcomes = await result_of(leader.write(operations)) if operations else []
        return commit_reply(operations, outcomes, leader.position)

    async def _caught_up(self, envelope: Envelope) -> tuple[LocalLeader, float]:
        """This node's leader role, and the sender's deadline."""
        deadline = monotonic() + envelope.budget_ms / 1000
        await self._catch_up(envelope, deadline - monotonic())
        return self._leader(envelope), deadline

    async def _catch_up(self, envelope: Envelope, left_s: float) -> None:
        if self._is_behind(envelope):
            await self._watcher.refresh(min(_CATCH_UP_S, left_s))

    def _is_behind(self, envelope: Envelope) -> bool:
        return envelope.map_version > self._watcher.view.layout.version

    def _leader(self, envelope: Envelope) -> LocalLeader:
        leader = self._router.local
        if leader is None or leader.epoch < envelope.epoch:
            self._watcher.poll_soon()
            raise self._not_mine(f"does not lead shard {self._router.shard}")
        return leader

    def _leader_for_writes(self, envelope: Envelope) -> LocalLeader:
        leader = self._leader(envelope)
        if self._is_behind(envelope):
            # The sender may have redirected a write to its primary edge, for an inverse unknown here.
            raise self._not_mine("has yet to read the catalog that the sender has read")
        return leader

    def _not_mine(self, why: str) -> NotMine:
        return NotMine(f"{self._router.address} {why}", self._watcher.view.layout.version)


def _answer(leader: Any, request: OperationsRequest, answered: Promise, decided: Promise) -> None:
    events = leader.carry(request.after, request.follower_id)
    answered.set_result(
        OperationsReply(pack(decided.result()), leader.position, int(1000 * monotonic()), events)
    )
