"""Runs admitted calls, and turns each result or error into a reply.

A read and a single small write are so common that they get no task: callbacks drive them.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.api.calls import CallType, OtherCall, RemovalCall, WriteCall, is_write
from follower.plugins.calls import HookedCall
from follower.reads.arguments import ReadArguments
from follower.reads.reading import PendingRead
from follower.server.pipeline import Job
from follower.server.state import ServerState
from follower.writes.results import Written
from tao.concurrency.background import Pacer
from tao.messages.public import Failure, WriteResult
from tao.model.errors import OutcomeUnknown, TaoError, Unavailable
from tao.model.limits import reply_too_large
from tao.model.writes import Write
from tao.plugins import CallOutcome
from tao.wire import paced
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.codec.parser import plan_of
from tao.wire.codec.protocols import UNLIMITED
from tao.wire.codec.records import Builder
from tao.wire.replies import METHODS, Call

log = logging.getLogger(__name__)

_UNSENT = "the write was not sent: earlier calls on its connection took all of its time"
_UNASKED = "the call was not run: earlier calls on its connection took all of its time"


class IncomingCall:
    def __init__(
        self,
        server: ServerState,
        call: Call,
        arrival: float,
        address: str,
        grant: Grant | None,
        is_peer: bool,
    ) -> None:
        self.server = server
        self.call = call
        self.arrival = arrival
        self.address = address
        self.grant = grant
        self.is_peer = is_peer
        self.max_reply = server.limits.max_message * (PEER_MESSAGE_FACTOR if is_peer else 1)
        self.row: CallType | None = None
        self.args: Any = None
        self.writes: Sequence[Write] = ()
        # A read's arguments stay as the parser's words.
        self.read: ReadArguments | None = None
        self.block = 0
        # Only for a call that plugins see.
        self.hooked: HookedCall | None = None
        self.error: Failure | None = None
        self.results: Sequence[WriteResult] = ()

    def deadline(self, not_before: float) -> float:
        return max(self.arrival, not_before) + self.server.limits.request_timeout_s

    def success(self, value: object) -> bytearray:
        try:
            reply = self.call.success(value)
        except Exception as error:
            return self.not_encoded(error)
        return self.checked(reply)

    def written(self, outcome: Written) -> bytearray:
        assert isinstance(self.row, WriteCall)
        if self.hooked is not None:
            self.results = outcome.results
        try:
            return self.success(self.row.reply(self.args, outcome))
        except Exception as error:
            return self.failure(error)

    def not_encoded(self, error: Exception) -> bytearray:
        """The reply for a result that could not be encoded, which is always the server's fault."""
        return self.failure(TypeError(f"its reply cannot be encoded: {error!r}"))

    def checked(self, reply: bytearray) -> bytearray:
        # A write has happened, and an error would say that it has not.
        if (
            len(reply) > self.max_reply
            and len(reply) - self.call.frame_bytes > self.max_reply
            and not self._is_write()
        ):
            return self.failure(reply_too_large(self.max_reply))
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
        writes = self.writes if isinstance(self.row, WriteCall) else None
        self.hooked = HookedCall(
            self.call.name, self._arguments(), self.grant.token.name, self.address, size, writes
        )
        return self.hooked

    def _arguments(self) -> Any:
        if self.read is None:
            return self.args
        return Builder(self.read.parser, UNLIMITED).build(plan_of(METHODS[self.call.name].args), self.block)

    def _is_write(self) -> bool:
        return self.row is not None and is_write(self.row)

    def _record(self, error: BaseException | None) -> None:
        # A caller must not be able to create labels for metrics.
        method = self.call.name if self.call.name in METHODS else "unknown"
        stats, took_s = self.server.stats, monotonic() - self.arrival
        if stats.record(method, took_s, error):
            token = self.grant.token.name if self.grant else "(none)"
            stats.log_slow(method, self._arguments(), took_s, error, client=self.address, token=token)


class RunningJob:
    """One job under way: a call, or several that write. It may end before `start` returns."""

    def __init__(self, job: Job, on_end: Callable[[Job, list[bytearray]], None]) -> None:
        self._job = job
        self._on_end = on_end
        self._first: IncomingCall = job.calls[0].request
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
            for request in self._requests():
                if request.call.name in request.server.hooks.calls:
                    return True
        return False

    def _asked(self, task: asyncio.Future[float]) -> None:
        try:
            not_before = task.result()
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
            return
        if requests := self._requests():
            self._first = requests[0]
            self._run(not_before)
        else:
            self._end([])

    def _run(self, not_before: float) -> None:
        first, server = self._first, self._first.server
        try:
            deadline = first.deadline(not_before)
            if server.stopping:
                raise Unavailable("the node is shutting down")
            if first.read is not None:
                self._reply = first.call.begin_reply()
                self._reading = PendingRead(
                    server.handlers.reads, first.read, self._reply, first.max_reply, deadline
                )
            elif isinstance(first.row, OtherCall):
                self._wait_for(_handle(first, first.row, deadline), self._answered)
            elif isinstance(first.row, WriteCall) and first.row.atomic:
                self._wait_for(_write_atomically(first, deadline), self._answered)
            elif not (
                len(self._job.calls) == len(first.writes) == 1
                and deadline > monotonic()
                and server.handlers.writes.submit(first.writes[0], deadline, self._written)
            ):
                self._wait_for(_write(self._requests(), not_before), self._answered)
        except Exception as error:
            self._fail(error)
            return
        if first.read is not None:
            self._go_on_reading(None)

    def cancel(self) -> None:
        if self._task is None or not self._task.cancel():
            self._first.server.running.pop(self, None)

    def _go_on_reading(self, awaited: asyncio.Future[Any] | None) -> None:
        try:
            if awaited is not None:
                awaited.result()
            waiting = self._reading.advance()
            if waiting is not None:
                self._wait_for(waiting, self._go_on_reading)
                return
            reply = self._first.checked(self._first.call.end_reply(self._reply))
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
        else:
            self._end([reply])

    def _written(self, outcome: Written) -> None:
        self._end([self._first.written(outcome)])

    def _answered(self, task: asyncio.Future[list[bytearray]]) -> None:
        try:
            replies = task.result()
        except (Exception, asyncio.CancelledError) as error:
            self._fail(error)
        else:
            self._end(replies)

    def _wait_for(
        self, work: asyncio.Future[Any] | Coroutine[Any, Any, Any], then: Callable[[Any], None]
    ) -> None:
        if not isinstance(work, asyncio.Future):
            work = self._task = asyncio.get_running_loop().create_task(work)
        work.add_done_callback(then)

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, asyncio.CancelledError) and self._first.server.stopping:
            self._end([bytearray()] * len(self._requests()))  # Their connection is gone.
            return
        self._end([request.failure(error) for request in self._requests()])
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

    def _requests(self) -> list[IncomingCall]:
        """Those that are still to be answered."""
        if self._stopped:
            return [call.request for index, call in enumerate(self._job.calls) if index not in self._stopped]
        return [call.request for call in self._job.calls]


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


async def _handle(request: IncomingCall, row: OtherCall, deadline: float) -> list[bytearray]:
    grant = request.grant
    assert grant is not None
    if isinstance(row, RemovalCall) and row.is_step and grant.has_rate:
        most, step = min(bucket.rate_per_s for bucket in grant.buckets), request.args.request
        step.limit = most if step.limit is None else min(most, step.limit)
    if row.in_namespace is not None and grant.namespace is not None:
        value = row.in_namespace(request.server.handlers, request.args, deadline, grant.namespace)
    else:
        value = row.handler(request.server.handlers, request.args, deadline)
    if isinstance(value, Coroutine):
        value = await value
    if isinstance(row, RemovalCall):
        grant.charge(max(0, row.removed(value) - row.cost))
    try:
        await paced.write(writer := request.call.begin_reply(), request.call.result(value))
    except Exception as error:
        return [request.not_encoded(error)]
    return [request.checked(request.call.end_reply(writer))]


async def _write_atomically(request: IncomingCall, deadline: float) -> list[bytearray]:
    if deadline <= monotonic():
        raise Unavailable(_UNSENT)
    return [request.written(await request.server.handlers.writes.apply_atomically(request.writes, deadline))]


async def _write(requests: list[IncomingCall], not_before: float) -> list[bytearray]:
    now = monotonic()
    late = [request for request in requests if request.deadline(not_before) <= now]
    live, replies = requests[len(late) :], []
    if live:
        batches = [request.writes for request in live]
        outcomes = await live[0].server.handlers.writes.apply(batches, live[0].deadline(not_before))
        replies = [request.written(outcome) for request, outcome in zip(live, outcomes, strict=True)]
    return [request.failure(Unavailable(_UNSENT)) for request in late] + replies
