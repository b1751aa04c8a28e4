"""Runs admitted calls.

Reads and writes are so common that they get no task: callbacks drive them.
"""

import asyncio
from asyncio import iscoroutine
from collections.abc import Callable
from time import monotonic
from typing import Any

from follower.api.calls import OtherCall
from follower.questions.arguments import ReadArguments
from follower.server.pipeline import Job
from follower.server.requests import IncomingCall
from follower.writes.pending import PendingWrites
from tao.concurrency.background import Pacer
from tao.concurrency.promises import Promise, resolved
from tao.model.errors import Unavailable
from tao.model.limits import KIB
from tao.plugins import CallOutcome
from tao.wire import paced
from tao.wire.codec.records import Unfinished
from tao.wire.codec.writer import Writer
from tao.wire.paced import BYTES_PER_STEP

_RESULTS_AT_ONE_GO = 32 * KIB
_SMALL_CALL = 4 * KIB  # The limit for both its request and its reply.
_SMALL_WALK = 16 * KIB  # Its request.
_UNASKED = "the call was not run: earlier calls on its connection took all of its time"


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
        # If plugins see the job: the replies to the calls that plugins stopped, by each call's index.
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
                self._reading = _start_reading(first, first.read, self._reply, deadline)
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
        if first.read is not None and _has_small_buffers(first.read, self._job.size, len(reply)):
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
        if isinstance(reply, bytearray):
            self._end([reply])
        else:
            self._wait_for(_finish_reply(request, *reply), self._answered)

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
        error.__traceback__ = None  # The traceback would keep the request until a full collection.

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


def _start_reading(request: IncomingCall, read: ReadArguments, reply: Writer, deadline: float) -> Any:
    server = request.server
    if read.walk_count:
        # Another node's part has every id that a hop reached, and so may be larger than any client's reply.
        max_bytes = request.max_reply if read.is_part else server.max_message
        return server.handlers.walks.start(read, reply, max_bytes, deadline)
    reads = server.handlers.reads
    return reads.start(read, reply, server.max_message, deadline)


def _has_small_buffers(read: ReadArguments, request_size: int, reply_size: int) -> bool:
    """A walk has buffers of its own for its answer."""
    if read.walk_count >= read.count and read.walk_count:
        return request_size <= _SMALL_WALK
    return request_size <= _SMALL_CALL and reply_size <= _SMALL_CALL


async def _ask_plugins(job: Job, stopped: dict[int, bytearray], not_before: float) -> float:
    """Asks about each call in turn. Returns a later `not_before`, so that the calls lose no time by it."""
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
    if row.for_limited is not None and grant.limits_types:
        return row.for_limited(request.server.handlers, request.args, deadline, grant)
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
            reply = request.success_within(request.result_of_writes(), BYTES_PER_STEP)
            replies += [reply] if isinstance(reply, bytearray) else await _finish_reply(request, *reply)
        except Exception as error:
            replies.append(request.failure(error))
    return replies


async def _finish_reply(request: IncomingCall, writer: Writer, unfinished: Unfinished) -> list[bytearray]:
    try:
        await paced.finish_writing(writer, unfinished)
    except Exception as error:
        return [request.not_encoded(error)]
    writer.end_struct()
    return [request.end_reply(writer)]
