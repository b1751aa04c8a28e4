"""Running the calls that have been admitted, and making a reply of whatever comes of each."""

import asyncio
import logging
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.api.calls import CallType, OtherCall, WriteCall, is_write
from follower.api.reads import Read
from follower.server.port import Port
from tao.errors import OutcomeUnknown, TaoError, Unavailable
from tao.limits import reply_too_large
from tao.upstream import Write
from tao.wire import paced
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.parser import plan_of
from tao.wire.protocols import UNLIMITED
from tao.wire.records import Builder
from tao.wire.replies import METHODS, Call

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Request:
    port: Port
    call: Call
    arrival: float
    address: str
    grant: Grant | None
    is_peer: bool
    row: CallType | None = None
    args: Any = None
    writes: Sequence[Write] = ()
    # A read's arguments stay as the parser's words.
    read: Read | None = None
    block: int = 0

    @property
    def max_reply(self) -> int:
        return self.port.limits.max_message * (PEER_MESSAGE_FACTOR if self.is_peer else 1)

    def deadline(self, not_before: float) -> float:
        return max(self.arrival, not_before) + self.port.limits.request_timeout_s

    def success(self, value: object) -> bytearray:
        try:
            reply = self.call.success(value)
        except Exception as error:
            return self._not_encoded(error)
        return self.checked(reply)

    async def success_in_steps(self, value: object) -> bytearray:
        try:
            await paced.write(writer := self.call.begin_reply(), self.call.result(value))
        except Exception as error:
            return self._not_encoded(error)
        return self.checked(self.call.end_reply(writer))

    def _not_encoded(self, error: Exception) -> bytearray:
        """The server's fault, whatever the encoder calls it."""
        return self.failure(TypeError(f"its reply cannot be encoded: {error!r}"))

    def checked(self, reply: bytearray) -> bytearray:
        # A write has happened, and an error would say that it has not.
        if len(reply) - self.call.frame_bytes > self.max_reply and not self._is_write:
            return self.failure(reply_too_large(self.max_reply))
        self._record(None)
        return reply

    def failure(self, error: BaseException) -> bytearray:
        self._record(error)
        if isinstance(error, TaoError):
            return self.call.failure(error)
        log.error("%s failed unexpectedly", self.call.name, exc_info=error)
        text = f"{self.call.name} failed inside the server; its log has the cause"
        return self.call.failure(OutcomeUnknown(text) if self._is_write else Unavailable(text))

    @property
    def _is_write(self) -> bool:
        return self.row is not None and is_write(self.row)

    def _record(self, error: BaseException | None) -> None:
        # A caller must not be able to mint labels for metrics.
        method = self.call.name if self.call.name in METHODS else "unknown"
        stats, took_s = self.port.stats, monotonic() - self.arrival
        if stats.record(method, took_s, error):
            args = self.args
            if self.read is not None:
                args = Builder(self.read.parser, UNLIMITED).build(plan_of(METHODS[method].args), self.block)
            token = self.grant.token.name if self.grant else "(none)"
            stats.log_slow(method, args, took_s, error, client=self.address, token=token)


async def run(requests: list[Request], not_before: float) -> list[bytearray]:
    """One call, or several that write. Their time counts from their arrival, or from `not_before`."""
    first = requests[0]
    try:
        if first.port.stopping:
            raise Unavailable("the node is shutting down")
        if first.read is not None:
            return [await _read(first, first.read, first.deadline(not_before))]
        if not isinstance(first.row, OtherCall):
            return await _write(requests, not_before)
        outcome = first.row.handler(first.port.handlers, first.args, first.deadline(not_before))
        return [await first.success_in_steps(await outcome if isinstance(outcome, Coroutine) else outcome)]
    except (Exception, asyncio.CancelledError) as error:
        # Short of shutdown, a cancellation comes from something that the call awaited: answer it.
        if isinstance(error, asyncio.CancelledError) and first.port.stopping:
            raise
        return [request.failure(error) for request in requests]


async def _read(request: Request, read: Read, deadline: float) -> bytearray:
    writer = request.call.begin_reply()
    await request.port.handlers.reads.answer(read, writer, request.max_reply, deadline)
    return request.checked(request.call.end_reply(writer))


async def _write(requests: list[Request], not_before: float) -> list[bytearray]:
    now = monotonic()
    late = [request for request in requests if request.deadline(not_before) <= now]
    live, replies = requests[len(late) :], []
    if live:
        batches = [request.writes for request in live]
        outcomes = await live[0].port.handlers.writes.apply(batches, live[0].deadline(not_before))
        for request, written in zip(live, outcomes, strict=True):
            assert isinstance(request.row, WriteCall)
            try:
                replies.append(request.success(request.row.reply(request.args, written)))
            except TaoError as error:
                replies.append(request.failure(error))
    unsent = Unavailable("the write was not sent: earlier calls on its connection took all of its time")
    return [request.failure(unsent) for request in late] + replies
