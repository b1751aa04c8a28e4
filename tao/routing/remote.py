"""A leader in another process, over one multiplexed connection."""

import asyncio
from collections.abc import Callable, Sequence
from ssl import SSLContext
from time import monotonic
from typing import Any

from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import wait_for_all
from tao.messages.peer import (
    METHODS,
    CommitReply,
    CommitRequest,
    Envelope,
    Fetch,
    FetchRequest,
    Hello,
    PeerError,
    PullReply,
    PullRequest,
    SequencesRequest,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    SlotTypesRequest,
    Snapshot,
    StreamPosition,
)
from tao.messages.public import EdgeWrite, ObjectWrite
from tao.model.errors import InvalidArgument, NotMine, OutcomeUnknown, TaoError, error_for
from tao.model.writes import Write
from tao.net.addresses import parse_address
from tao.wire.channel import PEER_MESSAGE_FACTOR, Channel, NoReply, NotSent

_CONNECT_S = 1.0
# The leader is told to answer this much before we give up, so that we hear its reason.
_REPLY_MARGIN_S = 0.05
_PULL_SLACK_S = 2.5


class RemoteLeader:
    def __init__(
        self,
        address: str,
        epoch: int,
        watcher: CatalogWatcher,
        max_message: int,
        tls: SSLContext | None = None,
    ) -> None:
        self.address = address
        self.epoch = epoch
        self.authoritative = False
        self.is_unreachable = False  # The last attempt to connect failed.
        self._watcher = watcher
        self._tls = tls
        self._max_message = PEER_MESSAGE_FACTOR * max_message
        self._channel: Channel | None = None
        self._opening: asyncio.Task[str] | None = None
        self._heard_at = 0.0
        self._closed = False

    def close(self) -> None:
        self._closed = True
        if self._opening is not None:
            self._opening.cancel()  # A frozen leader would keep its callers from the next one.
        if self._channel is not None:
            self._channel.close()

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> list[Snapshot | TaoError]:
        reply = await self.call("peerFetch", lambda envelope: FetchRequest(envelope, list(fetches)), deadline)
        self.authoritative = reply.authoritative
        return [result.snapshot or self._error(result.error) for result in reply.results]

    async def commit(self, writes: Sequence[Write], deadline: float, atomic: bool = False) -> CommitReply:
        edges = [write for write in writes if isinstance(write, EdgeWrite)]
        objects = [write for write in writes if isinstance(write, ObjectWrite)]
        is_confined = any(write.in_namespace is not None for write in objects)
        reply: CommitReply = await self.call(
            "peerCommitAtomic" if atomic else "peerCommitConfined" if is_confined else "peerCommit",
            lambda envelope: CommitRequest(envelope, edges, objects),
            deadline,
            repeatable=False,
        )
        return reply

    async def match(self, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        reply: CommitReply = await self.call(
            "peerMatch", lambda envelope: CommitRequest(envelope, list(writes), []), deadline
        )
        return reply

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        def addressed(envelope: Envelope) -> SlotScanRequest:
            request.envelope = envelope
            return request

        reply: SlotScanReply = await self.call("peerScan", addressed, deadline)
        return reply

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        reply = await self.call(
            "peerTypes", lambda envelope: SlotTypesRequest(envelope, span, from_id), deadline
        )
        return list(reply.types)

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        reply = await self.call("peerSequences", lambda envelope: SequencesRequest(envelope, span), deadline)
        return list(reply.sequences)

    async def pull(self, after: StreamPosition | None, deadline: float) -> PullReply:
        reply: PullReply = await self.call(
            "peerPull", lambda envelope: PullRequest(envelope, after), deadline, slack_s=_PULL_SLACK_S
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
        sent_at = monotonic()
        left_s = deadline - sent_at
        budget_ms = int(1000 * max(0, left_s - _REPLY_MARGIN_S, left_s / 2))
        envelope = Envelope(self._watcher.view.layout.version, self.epoch, budget_ms)
        method = METHODS[name]
        try:
            result = await channel.call(method, method.args(request(envelope)), left_s + slack_s)
        except NotSent as error:
            raise NotMine(f"the leader cannot be reached: {error}") from None
        except InvalidArgument as error:  # Only an unknown method is refused outside the result.
            raise InvalidArgument(
                f"the node at {self.address} must be upgraded first: {error.message}"
            ) from None
        except NoReply as error:
            if error.timed_out and self._heard_at < sent_at < monotonic() - _CONNECT_S:
                channel.close()  # Frozen or cut off. Writes that wait for a new connection are safely unsent.
            raise (NotMine if repeatable else OutcomeUnknown)(f"the leader did not answer {error}") from None
        self._heard_at = monotonic()
        if result.error is not None:
            raise self._error(result.error)
        return result.success

    async def _connected(self, deadline: float) -> Channel:
        if self._channel is None or self._channel.closed:
            if self._opening is None or self._opening.done():
                self._opening = asyncio.create_task(self._open())
            opening = self._opening
            await wait_for_all([opening], deadline)
            if self._channel is None or self._channel.closed:
                reason = (
                    opening.result()
                    if opening.done() and not opening.cancelled()
                    else f"{self.address} does not answer"
                )
                raise NotMine(f"the leader cannot be reached: {reason}")
        return self._channel

    async def _open(self) -> str:
        """Returns why there is no connection, should there be none."""
        hello = METHODS["peerHello"]
        try:
            channel = await Channel.open(
                *parse_address(self.address), _CONNECT_S, self._max_message, tls=self._tls
            )
        except NotSent as error:
            self.is_unreachable = True
            return str(error)
        try:
            result = await channel.call(
                hello, hello.args(Hello(self._watcher.view.layout.secret)), _CONNECT_S
            )
            if result.error is None and not self._closed:
                self._channel = channel
            return f"{self.address}: {result.error.message if result.error else 'the connection was closed'}"
        except (NotSent, NoReply, TaoError) as error:
            return str(error)
        finally:
            self.is_unreachable = self._channel is not channel
            if self.is_unreachable:
                channel.close()

    def _error(self, error: PeerError) -> TaoError:
        if error.map_version is None:
            return error_for(error.code, error.message)
        self._watcher.notice_version(error.map_version)
        return NotMine(error.message, error.map_version)
