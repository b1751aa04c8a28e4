"""Runs admitted calls, and turns each result or error into a reply.

Reads and writes are so common that they get no task: callbacks drive them.
"""

import asyncio
import logging
from asyncio import iscoroutine
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.api.call_table import KnownCall
from follower.api.calls import OtherCall
from follower.plugins.calls import HookedCall
from follower.questions.arguments import ReadArguments
from follower.questions.sizes import refusal_of_reply
from follower.reads.splitting import start_read
from follower.server.pipeline import Job
from follower.server.state import ServerState
from follower.writes.pending import PendingWrites
from tao.concurrency.background import Pacer
from tao.concurrency.promises import Promise, resolved
from tao.messages.public import Failure, WriteReply, WriteResult
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.model.limits import KIB
from tao.plugins import CallOutcome
from tao.wire import paced
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.codec.kinds import BOOL
from tao.wire.codec.protocols import UNLIMITED, MessageKind
from tao.wire.codec.records import Builder, write_within
from tao.wire.codec.writer import Writer
from tao.wire.paced import BYTES_PER_STEP
from tao.wire.replies import Call

log = logging.getLogger(__name__)

_REPLY = int(MessageKind.REPLY)
_SMALL_REPLY = 4 * KIB
_RESULTS_AT_ONE_GO = 32 * KIB
_SMALL_REQUEST = 4 * KIB
_UNASKED = "the call was not run: earlier calls on its connection took all of its time"


class IncomingCall:
    def __init__(
        self,
        server: ServerState,
        call: Call,
        known: KnownCall | None,
        arrival: float,
        address: str,
        grant: Grant | None,
        is_peer: bool,
    ) -> None:
        self.server = server
        self.call = call
        self.known = known
        self.arrival = arrival
        self.address = address
        self.grant = grant
        self.is_peer = is_peer
        self.max_reply = server.max_message * PEER_MESSAGE_FACTOR if is_peer else server.sure_reply_size
        self.args: Any = None
        self.writes: PendingWrites | None = None
        # A read's arguments stay as the parser's words.
        self.read: ReadArguments | None = None
        self.block = 0
        # Only for a call that plugins see.
        self.hooked: HookedCall | None = None
        self.error: Failure | None = None
        self.results: Sequence[WriteResult] = ()

    def deadline(self, not_before: float) -> float:
        return max(self.arrival, not_before) + self.server.timeout_s

    def begin_reply(self, writer: Writer) -> Writer:
        call, known = self.call, self.known
        assert known is not None
        writer.at, writer.compact = 0, call.compact
        writer.begin_frame(call.framing, call.frame_id)
        writer.message_header(known.encoded_name, _REPLY, call.seqid)
        return writer

    def end_reply(self, writer: Writer) -> bytearray:
        writer.end_frame(self.call.framing, 0)
        return self.checked(writer.take() if writer.at > _SMALL_REPLY else writer.buffer[: writer.at])

    def success(self, value: object) -> bytearray:
        reply = self.success_within(value, UNLIMITED)
        assert reply is not None
        return reply

    def success_within(self, value: object, size: int) -> bytearray | None:
        """None if it proves larger, and should be encoded in steps."""
        assert self.known is not None
        writer, result = self.begin_reply(self.server.encoding), self.known.result
        try:
            if value is None:
                raise TypeError(f"{self.call.name} returned nothing")
            if result.kind == BOOL and type(value) is bool:
                writer.flag_field(0, 0, value)
            else:
                writer.field(result.kind, 0, 0)
                if not write_within(writer, result, value, size):
                    writer.take()  # Its buffer may have grown large.
                    return None
        except Exception as error:
            return self.not_encoded(error)
        writer.end_struct()
        return self.end_reply(writer)

    def result_of_writes(self) -> object:
        assert self.known is not None and self.writes is not None and self.grant is not None
        row: Any = self.known.row
        value = row.reply(self.args, self.writes)
        if self.writes.pop is not None:
            self.grant.charge(max(0, len(value.edges) - 1))
        elif self.hooked is not None:
            self.results = (
                value.edges + value.objects if isinstance(value, WriteReply) else self.writes.results()
            )
        return value

    def shutting_down(self) -> Unavailable:
        """Another node is told to look again who leads."""
        return (NotMine if self.is_peer else Unavailable)("the node is shutting down")

    def not_encoded(self, error: Exception) -> bytearray:
        """The reply for a result that could not be encoded, which is always the server's fault."""
        return self.failure(TypeError(f"its reply cannot be encoded: {error!r}"))

    def checked(self, reply: bytearray) -> bytearray:
        # A write has happened, and an error would say that it has not.
        if len(reply) > self.max_reply and not self._is_write():
            size, limit = len(reply) - self.call.frame_bytes, max(self.max_reply, self.server.max_message)
            frame_size = 0 if self.is_peer else len(reply) - 4  # It leaves out the bytes that state it.
            if error := refusal_of_reply(self.call.name, self._arguments(), size, frame_size, limit):
                return self.failure(error)
        self._record(None)
        return reply

    def failure(self, error: BaseException) -> bytearray:
        self._record(error)
        if not isinstance(error, TaoError):
            log.error("%s failed unexpectedly", self.call.name, exc_info=error)
            text = f"{self.call.name} failed inside the server; its log has the cause"
            error = OutcomeUnknown(text) if self._is_write() else Unavailable(text)
        if self.hooked is not None:
            self.error = error.as_failure()
        return self.call.failure(error)

    def show_to_plugins(self, size: int) -> HookedCall:
        assert self.grant is not None
        writes = None if self.writes is None or self.writes.pop is not None else self.writes.writes
        self.hooked = HookedCall(
            self.call.name, self._arguments(), self.grant.token.name, self.address, size, writes
        )
        return self.hooked

    def _arguments(self) -> Any:
        if self.read is None or self.known is None:
            return self.args
        return Builder(self.read.parser, UNLIMITED).build(self.known.arguments, self.block)

    def _is_write(self) -> bool:
        return self.known is not None and self.known.is_write

    def _record(self, error: BaseException | None) -> None:
        # A caller must not be able to create labels for metrics.
        method = "unknown" if self.known is None else self.known.name
        stats, took_s = self.server.stats, monotonic() - self.arrival
        if stats.record(method, took_s, error):
            token = self.grant.token.name if self.grant else "(none)"
            stats.log_slow(method, self._arguments(), took_s, error, client=self.address, token=token)


class RunningJob:
    """One job under way: a call, or several that write. It may end before `start` returns."""

    def __init__(self, job: Job, on_end: Callable[[Job, list[bytearray]], None]) -> None:
        self._job = job
        self._on_end = on_end
        self._requests: list[IncomingCall] = []  # Those that are still to be answered.
        for call in self._job.calls:
            self._requests.append(call.request)
        self._first = self._requests[0]
        self._task: asyncio.Task[Any] | None = None  # The loop holds it only weakly.
        # If plugins see the job: the replies of the calls that they have stopped, by their places in it.
        self._stopped: dict[int, bytearray] | None = None

    def start(self, not_before: float) -> None:
        """The calls' time counts from their arrival, or from `not_before`."""
        server = self._first.server
        server.running[self] = None
        if server.hooks.calls and self._is_hooked():
            self._stopped = {}
            self._wait_for(_ask_plugins(self._job, self._stopped, not_before), self._asked)
        else:
            self._run(not_before)

    def _is_hooked(self) -> bool:
        if not self._first.is_peer:
            for request in self._requests:
                if request.call.name in request.server.hooks.calls:
                    return True
        return False

    def _asked(self, task: asyncio.Future[float]) -> None:
        self._requests = [
            each for index, each in enumerate(self._requests) if index not in (self._stopped or ())
        ]
        try:
            not_before = task.result()
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
            return
        if self._requests:
            self._first = self._requests[0]
            self._run(not_before)
        else:
            self._end([])

    def _run(self, not_before: float) -> None:
        first, server = self._first, self._first.server
        try:
            deadline = first.deadline(not_before)
            if server.stopping:
                raise first.shutting_down()
            if first.read is not None:
                self._reply = first.begin_reply(Writer(False))
                self._reading = start_read(
                    server.handlers.reads, first.read, self._reply, server.max_message, deadline
                )
            elif first.writes is None:
                work = _handle(first, deadline)
            else:
                work = server.handlers.writes.apply(self._writes(not_before))
        except Exception as error:
            self._fail(error)
            return
        if first.read is not None:
            self._go_on_reading(None)
        elif first.writes is not None:
            self._wait_for(work, self._written)
        else:
            self._wait_for(
                work if isinstance(work, Promise) or iscoroutine(work) else resolved(work), self._handled
            )

    def _writes(self, not_before: float) -> list[PendingWrites]:
        calls = []
        for request in self._requests:
            writes = request.writes
            assert writes is not None
            writes.deadline = min(writes.deadline, request.deadline(not_before))
            calls.append(writes)
        return calls

    def cancel(self) -> None:
        if self._task is None or not self._task.cancel():
            self._first.server.running.pop(self, None)

    def _go_on_reading(self, awaited: Promise | asyncio.Future[Any] | None) -> None:
        try:
            if awaited is not None and not isinstance(awaited, Promise):
                awaited.result()
            waiting = self._reading.advance()
            if waiting is not None:
                self._wait_for(waiting, self._go_on_reading)
                return
            reply = self._first.end_reply(self._reply)
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
            return
        first = self._first
        if first.read is not None and self._job.size <= _SMALL_REQUEST and len(reply) <= _SMALL_REPLY:
            first.server.hits.give_back(first.read)
            first.read = None
        self._end([reply])

    def _written(self, ended: Promise) -> None:
        if ended.result() is not None:
            self._fail(ended.result())
            return
        size, replies = 0, []
        for request in self._requests:
            assert request.writes is not None
            size += request.writes.result_bytes()
        if size > _RESULTS_AT_ONE_GO:
            self._wait_for(_answer_in_steps(self._requests), self._answered)
            return
        for request in self._requests:
            try:
                replies.append(request.success(request.result_of_writes()))
            except Exception as error:
                replies.append(request.failure(error))
                error.__traceback__ = None
        self._end(replies)

    def _handled(self, work: Promise | asyncio.Future[Any]) -> None:
        request = self._first
        try:
            value = work.result()
        except (Exception, asyncio.CancelledError) as error:
            value = error
        if isinstance(value, BaseException):
            self._fail(value)
            return
        if request.known is not None and request.known.is_removal and request.grant is not None:
            request.grant.charge(max(0, value.removed - 1))
        reply = request.success_within(value, BYTES_PER_STEP)
        if reply is None:
            self._wait_for(_encode_in_steps(request, value), self._answered)
        else:
            self._end([reply])

    def _answered(self, task: asyncio.Future[list[bytearray]]) -> None:
        try:
            replies = task.result()
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
        else:
            self._end(replies)

    def _wait_for(self, work: Any, then: Callable[[Any], None]) -> None:
        """`work` is a promise or a coroutine."""
        if isinstance(work, Promise):
            promise = work
            promise.add_done_callback(then)
        else:
            self._task = self._first.server.loop.create_task(work)
            self._task.add_done_callback(then)

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, asyncio.CancelledError) and self._first.server.stopping:
            self._end([bytearray()] * len(self._requests))  # Their connection is gone.
            return
        self._end([request.failure(error) for request in self._requests])
        error.__traceback__ = None  # Or it would keep the request until a full collection.

    def _end(self, replies: list[bytearray]) -> None:
        server, self._task = self._first.server, None
        server.running.pop(self, None)
        if self._stopped is not None:
            for index, reply in self._stopped.items():
                replies.insert(index, reply)
            _tell_plugins(self._job)
        self._on_end(self._job, replies)
        if server.draining:
            server.ended.notify()


async def _ask_plugins(job: Job, stopped: dict[int, bytearray], not_before: float) -> float:
    """Asks about each call in turn. Returns a later `not_before`, so that the wait costs them no time."""
    began, pacer = monotonic(), Pacer()
    first: IncomingCall = job.calls[0].request
    for index, call in enumerate(job.calls):
        if pacer.is_due():
            await pacer.rest()
        request: IncomingCall = call.request
        hooked = request.show_to_plugins(call.size)
        deadline = request.deadline(not_before)
        if deadline <= monotonic():
            stopped[index] = request.failure(Unavailable(_UNASKED))
        elif (error := await request.server.hooks.before_call(hooked, deadline)) is not None:
            stopped[index] = request.failure(error)
    return max(first.arrival, not_before) + monotonic() - began


def _tell_plugins(job: Job) -> None:
    for call in job.calls:
        request: IncomingCall = call.request
        if request.hooked is not None:
            outcome = CallOutcome(request.error, request.results, monotonic() - request.arrival)
            request.server.hooks.after_call(request.hooked, outcome)


def _handle(request: IncomingCall, deadline: float) -> object:
    grant, known = request.grant, request.known
    assert grant is not None and known is not None and isinstance(known.row, OtherCall)
    row = known.row
    if known.is_removal and grant.has_rate:
        most, step = min([bucket.rate_per_s for bucket in grant.buckets]), request.args.request
        step.limit = most if step.limit is None else min(most, step.limit)
    if row.in_namespace is not None and grant.namespace is not None:
        return row.in_namespace(request.server.handlers, request.args, deadline, grant.namespace)
    return row.handler(request.server.handlers, request.args, deadline)


async def _answer_in_steps(requests: list[IncomingCall]) -> list[bytearray]:
    replies, pacer = [], Pacer()
    for request in requests:
        if pacer.is_due():
            await pacer.rest()
        assert request.writes is not None
        try:
            await request.writes.unpack_in_steps()
            replies += await _encode_in_steps(request, request.result_of_writes())
        except Exception as error:
            replies.append(request.failure(error))
    return replies


async def _encode_in_steps(request: IncomingCall, value: object) -> list[bytearray]:
    writer = request.begin_reply(Writer(False))
    try:
        await paced.write(writer, request.call.result(value))
    except Exception as error:
        return [request.not_encoded(error)]
    return [request.end_reply(writer)]
