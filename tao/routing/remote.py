"""A leader in another process, over one multiplexed connection."""

from collections.abc import Callable
from functools import partial
from ssl import SSLContext
from time import monotonic
from typing import Any, Protocol

from msgspec.structs import replace

from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Pacer, result_of
from tao.concurrency.promises import Promise
from tao.messages.peer import (
    METHODS,
    Envelope,
    FeedPullReply,
    FeedPullRequest,
    FeedReadReply,
    FeedReadRequest,
    Fetch,
    FetchRequest,
    OperationsRequest,
    PeerError,
    PullReply,
    PullRequest,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    SlotTypesRequest,
    StreamPosition,
)
from tao.model.errors import InvalidArgument, NotMine, OutcomeUnknown, TaoError, error_for
from tao.model.resending import RemoteClock
from tao.routing.links.peer_link import CONNECT_S, PeerLink
from tao.routing.older_leader import write_to_older
from tao.routing.operations import Operation, pack_run
from tao.routing.outcomes import Outcome, decide_later, failed_with, unpack_outcomes
from tao.wire.channel import Channel, NoReply, NotSent

# A leader is to answer this long before its caller gives up, so that the caller hears its reason.
REPLY_MARGIN_S = 0.05

_PULL_SLACK_S = 2.5
_FETCH, _WRITE = METHODS["peerFetch"], METHODS["peerWrite"]


class Subscriber(Protocol):
    """The follower of this leader's stream. The answers to writes also bring it the stream's events."""

    id: int
    position: StreamPosition | None

    def take_carried(self, leader: Any, events: list[bytes], position: StreamPosition) -> None: ...


class RemoteLeader(PeerLink):
    def __init__(
        self,
        address: str,
        epoch: int,
        watcher: CatalogWatcher,
        max_message: int,
        tls: SSLContext | None = None,
    ) -> None:
        super().__init__(address, watcher, max_message, tls)
        self.epoch = epoch
        self.authoritative = False
        self.position: StreamPosition | None = None
        self.subscriber: Subscriber | None = None

    def fetch(self, fetches: list[Fetch], deadline: float) -> Promise:
        promise, channel = Promise(), self._channel
        if channel is None or channel.closed:
            self._tasks.spawn(self._fetch_once_connected(fetches, deadline, promise))
        else:
            self._send_fetches(channel, fetches, deadline, promise)
        return promise

    async def _fetch_once_connected(self, fetches: list[Fetch], deadline: float, promise: Promise) -> None:
        try:
            self._send_fetches(await self._connected(deadline), fetches, deadline, promise)
        except NotMine as error:
            promise.set_result([error] * len(fetches))

    def _send_fetches(
        self, channel: Channel, fetches: list[Fetch], deadline: float, promise: Promise
    ) -> None:
        now = monotonic()
        args = _FETCH.args(FetchRequest(self._envelope(deadline - now), fetches))
        channel.send(_FETCH, args, deadline, partial(self._fetched, channel, now, len(fetches), promise))

    def _fetched(self, channel: Channel, sent_at: float, count: int, promise: Promise, result: Any) -> None:
        reply = self._reply_in(result, channel, sent_at, True)
        if isinstance(reply, TaoError):
            promise.set_result([reply] * count)
        else:
            self.authoritative = reply.authoritative
            promise.set_result([each.snapshot or self._error(each.error) for each in reply.results])

    def write(self, operations: list[Operation]) -> Promise:
        channel, clock = self._channel, self._clock
        if channel is not None and not channel.closed and clock is not None:
            runs: list[bytes] = []
            if pack_run(operations, 0, clock, runs) == len(operations):
                return self._send_runs(channel, clock, operations, runs)
        return decide_later(self._write_in_steps(operations), len(operations))

    async def _write_in_steps(self, operations: list[Operation]) -> list[Outcome]:
        channel = await self._connected(_last_deadline(operations))
        if (clock := self._clock) is None:
            outcomes, position = await write_to_older(self.call, operations)
            self.position = position or self.position
            return outcomes
        runs: list[bytes] = []
        start, pacer = 0, Pacer()
        while (start := pack_run(operations, start, clock, runs)) < len(operations):
            if pacer.is_due():
                await pacer.rest()
        return list(await result_of(self._send_runs(channel, clock, operations, runs)))

    def _send_runs(
        self, channel: Channel, clock: RemoteClock, operations: list[Operation], runs: list[bytes]
    ) -> Promise:
        promise, request, subscriber = Promise(), OperationsRequest(self._envelope(0), runs), self.subscriber
        if subscriber is not None:
            request.after, request.follower_id = subscriber.position, subscriber.id
        on_reply = partial(self._written, channel, clock, monotonic(), len(operations), promise)
        channel.send(_WRITE, _WRITE.args(request), _last_deadline(operations) + REPLY_MARGIN_S, on_reply)
        return promise

    def _written(
        self, channel: Channel, clock: RemoteClock, sent_at: float, count: int, promise: Promise, result: Any
    ) -> None:
        reply = self._reply_in(result, channel, sent_at, False)
        if isinstance(reply, TaoError):
            promise.set_result([failed_with(reply)] * count)
            return
        clock.note(reply.clock_ms, self._heard_at)
        if reply.events and self.subscriber is not None:
            self.subscriber.take_carried(self, reply.events, reply.position)
        self.position = reply.position
        promise.set_result(unpack_outcomes(reply.outcomes))

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        reply: SlotScanReply = await self.call(
            "peerScan", lambda envelope: replace(request, envelope=envelope), deadline
        )
        return reply

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        reply = await self.call(
            "peerTypes", lambda envelope: SlotTypesRequest(envelope, span, from_id), deadline
        )
        return list(reply.types)

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        reply = await self.call("peerSequences", lambda envelope: SequencesRequest(envelope, span), deadline)
        return list(reply.sequences)

    async def read_feed(self, request: FeedReadRequest, deadline: float) -> FeedReadReply:
        reply: FeedReadReply = await self.call(
            "peerFeedRead", lambda envelope: replace(request, envelope=envelope), deadline
        )
        return reply

    async def pull_feed(self, after: dict[int, int], deadline: float) -> FeedPullReply:
        reply: FeedPullReply = await self.call(
            "peerFeedPull", lambda envelope: FeedPullRequest(envelope, after), deadline, slack_s=_PULL_SLACK_S
        )
        return reply

    async def pull(self, after: StreamPosition | None, deadline: float, follower_id: int | None) -> PullReply:
        reply: PullReply = await self.call(
            "peerPull",
            lambda envelope: PullRequest(envelope, after, follower_id),
            deadline,
            slack_s=_PULL_SLACK_S,
        )
        self.authoritative = reply.authoritative
        self._watcher.notice_version(reply.map_version)
        return reply

    async def call(
        self,
        name: str,
        request: Callable[[Envelope], object],
        deadline: float,
        *,
        repeatable: bool = True,
        slack_s: float = 0.0,
    ) -> Any:
        channel = await self._connected(deadline + slack_s)
        sent_at, method, result = monotonic(), METHODS[name], None
        args = method.args(request(self._envelope(deadline - sent_at)))
        try:
            result = await channel.call(method, args, deadline + slack_s - sent_at)
        except (NotSent, NoReply, InvalidArgument) as error:
            raise self._reply_in(error, channel, sent_at, repeatable) from None
        reply = self._reply_in(result, channel, sent_at, repeatable)
        if isinstance(reply, TaoError):
            raise reply
        return reply

    def _envelope(self, left_s: float) -> Envelope:
        budget_ms = int(1000 * max(0, left_s - REPLY_MARGIN_S, left_s / 2))
        return Envelope(self._watcher.view.layout.version, self.epoch, budget_ms)

    def _reply_in(self, result: Any, channel: Channel, sent_at: float, repeatable: bool) -> Any:
        """Takes what the channel gave for a call, and returns the reply or a TaoError."""
        if not isinstance(result, Exception):
            self._heard_at = monotonic()
            return result.success if result.error is None else self._error(result.error)
        if isinstance(result, NotSent):
            return NotMine(f"the leader cannot be reached: {result}")
        if isinstance(result, TaoError):  # Only an unknown method is refused outside the result.
            return InvalidArgument(f"the node at {self.address} must be upgraded first: {result.message}")
        if (
            isinstance(result, NoReply)
            and result.timed_out
            and self._heard_at < sent_at < monotonic() - CONNECT_S
        ):
            # The leader is frozen or cut off, so later calls should wait for a new connection.
            channel.close()
        return (NotMine if repeatable else OutcomeUnknown)(f"the leader did not answer {result}")

    def _error(self, error: PeerError) -> TaoError:
        if error.map_version is None:
            return error_for(error.code, error.message)
        self._watcher.notice_version(error.map_version)
        return NotMine(error.message, error.map_version)


def _last_deadline(operations: list[Operation]) -> float:
    last = 0.0
    for each in operations:
        last = max(last, each.deadline)
    return last
