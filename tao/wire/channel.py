"""A connection from one node to another: framed binary, with many calls in flight.

A failed call says whether it can have been applied: `NotSent` never left, and `NoReply` may have.
Small replies reach their callers in the order in which they arrive. A large message is worked on in steps.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from math import inf
from ssl import SSLContext
from time import monotonic
from typing import Any, Self

from tao.concurrency.background import Tasks
from tao.messages.schema import Method, Record
from tao.model.errors import InvalidArgument
from tao.model.limits import KIB, Limits
from tao.native import memory
from tao.net.addresses import format_address
from tao.net.dialing import connect_to_any_async, open_transport
from tao.net.resolver import Resolver
from tao.net.tls import missing_extension
from tao.wire import paced
from tao.wire.codec.kinds import FRAMED
from tao.wire.codec.parser import Parser, Plan, plan_of
from tao.wire.codec.protocols import BINARY, UNLIMITED, Malformed, MessageKind
from tao.wire.codec.records import Builder, Unfinished, write_within
from tao.wire.codec.writer import Writer
from tao.wire.splitter import Splitter

# What nodes say to each other wraps what clients say, so it may be this many times as large.
PEER_MESSAGE_FACTOR = 4
MAX_CALLS = 1024

_MAX_MESSAGE = PEER_MESSAGE_FACTOR * Limits().max_message
_MAX_NESTING = Limits().max_nesting
_SMALL_BYTES = 64 * KIB
_CALL = int(MessageKind.CALL)
_REPLY = int(MessageKind.REPLY)
_EXCEPTION = int(MessageKind.EXCEPTION)


class NotSent(Exception):
    """The call certainly never left this node."""


class NoReply(Exception):
    """The call may have been sent, and no usable reply came."""

    def __init__(self, message: str, *, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class SentCall:
    def __init__(
        self,
        method: Method,
        name: bytes,
        result: Plan,
        seqid: int,
        deadline: float,
        on_reply: Callable[[Any], object],
    ) -> None:
        self.method = method
        self.name, self.result = name, result
        self.seqid = seqid
        self.deadline = deadline
        self.on_reply = on_reply
        self.is_sent = self.is_encoded = False


class Channel:
    """An asyncio protocol. A compiled class cannot inherit from `asyncio.Protocol`, and need not."""

    def __init__(self, address: str, max_message: int, max_calls: int) -> None:
        self.address = address
        self.closed = False
        self.is_writable = True
        self._max_message = max_message
        self._max_calls = max_calls
        self._loop = asyncio.get_running_loop()
        self._splitter = Splitter(max_message, _MAX_NESTING, UNLIMITED, FRAMED)
        self._parser = Parser(_MAX_NESTING, UNLIMITED)
        self._seqid = 0
        self._waiting: dict[int, SentCall] = {}
        # Calls that the transport has not been given yet, and so can still be taken back.
        self._outbox: dict[int, bytearray] = {}
        self._outbox_bytes = 0
        self._gathered = Writer(False)
        self._method: Method | None = None
        # One timer, for the earliest deadline. Setting one for each call would cost as much as the call.
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._tasks = Tasks()

    @classmethod
    async def open(
        cls,
        host: str,
        port: int,
        timeout_s: float,
        max_message: int = _MAX_MESSAGE,
        max_calls: int = MAX_CALLS,
        *,
        tls: SSLContext | None = None,
        resolver: Resolver | None = None,
    ) -> Self:
        """`max_message` bounds each message, either way, and also the bytes that wait to be sent.

        Looking up the host and connecting get `timeout_s` each. A caller that will try again keeps a
        `resolver`, so that a slow lookup serves a later attempt.
        """
        address = format_address(host, port)
        connect = partial(open_transport, partial(cls, address, max_message, max_calls), host, tls)
        try:
            endpoints = await (resolver or Resolver(host, port)).resolve_async(timeout_s)
            async with asyncio.timeout(timeout_s):
                return await connect_to_any_async(endpoints, connect, timeout_s)
        except (OSError, UnicodeError) as error:
            reason = str(error) or ("timed out" if isinstance(error, TimeoutError) else "it hung up")
            raise NotSent(f"cannot connect to {address}: {missing_extension(error) or reason}") from None

    def send(self, method: Method, args: Record, deadline: float, on_reply: Callable[[Any], object]) -> int:
        """Makes a call, and returns its sequence id.

        `on_reply` is called once, perhaps before this returns. It gets an exception, or the method's result
        struct with either `success` or `error` set.
        """
        call, writer = self._new_call(method, deadline, on_reply), Writer(False)
        writer.begin_frame(FRAMED, 0)
        writer.message_header(call.name, _CALL, call.seqid)
        unfinished = write_within(writer, plan_of(method.args), args, _SMALL_BYTES)
        if not self._admit(call):
            return call.seqid
        if unfinished is None:
            self._transmit(call, writer)
        else:
            self._tasks.spawn(self._send_large(call, writer, unfinished))
        return call.seqid

    def send_encoded(
        self, method: Method, args: Writer, deadline: float, on_reply: Callable[[Any], object]
    ) -> None:
        """As `send`, but a success comes as the Parser, whose block 0 is the result until `on_reply` returns.

        While others are in flight, the calls of one turn of the event loop leave in one write.
        """
        call = self._new_call(method, deadline, on_reply)
        call.is_encoded = True
        if not self._admit(call):
            return
        may_gather = args.at <= _SMALL_BYTES and self.is_writable and not (self._outbox or self.closed)
        writer = self._gathered if may_gather else Writer(False)
        start = writer.begin_frame(FRAMED, 0)
        writer.message_header(call.name, _CALL, call.seqid)
        writer.copy(args.buffer, 0, args.at)
        if not may_gather:
            self._transmit(call, writer)
            return
        writer.end_frame(FRAMED, start)
        call.is_sent = True
        if len(self._waiting) == 1 or writer.at > _SMALL_BYTES:
            self._send_gathered()
        elif not start:
            self._loop.call_soon(self._send_gathered)

    def _send_gathered(self) -> None:
        messages, self._gathered.at = self._gathered.to_bytes(), 0
        if messages and not self._transport.is_closing():
            self._transport.write(messages)

    def _new_call(self, method: Method, deadline: float, on_reply: Callable[[Any], object]) -> SentCall:
        if method is not self._method:  # A channel mostly makes one call again and again.
            self._method, self._name, self._result = method, method.name.encode(), plan_of(method.result)
        self._seqid = (self._seqid + 1) & 0x7FFFFFFF
        return SentCall(method, self._name, self._result, self._seqid, deadline, on_reply)

    def _admit(self, call: SentCall) -> bool:
        if len(self._waiting) >= self._max_calls:
            call.on_reply(NotSent(f"{self._max_calls} calls to {self.address} are in flight already"))
            return False
        self._waiting[call.seqid] = call
        if call.deadline < self._timer_at:
            self._set_timer(call.deadline)
        return True

    async def call(self, method: Method, args: Record, timeout_s: float) -> Any:
        """As `send`, but returns the result struct, or raises the exception."""
        future = self._loop.create_future()
        seqid = self.send(method, args, monotonic() + timeout_s, partial(_settle, future))
        try:
            return await future
        finally:
            self._forget(seqid)
            future = None  # type: ignore[assignment]  # Or its error, by its traceback, would keep the request.

    def close(self) -> None:
        self._shut("the connection was closed")

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self._shut("the connection was lost")

    def eof_received(self) -> None:
        self._shut("the connection was lost")

    def pause_writing(self) -> None:
        self.is_writable = False

    def resume_writing(self) -> None:
        self.is_writable = True
        self._loop.call_soon(self._flush)

    def data_received(self, data: bytes) -> None:
        self._splitter.feed(data)
        try:
            while not self.closed and self._splitter.find():
                self._receive(self._splitter.take())
        except Malformed as error:
            self._shut(f"a reply cannot be parsed: {error}")

    async def _send_large(self, call: SentCall, writer: Writer, unfinished: Unfinished) -> None:
        await paced.finish_writing(writer, unfinished)
        if call.seqid in self._waiting:
            self._transmit(call, writer)

    def _transmit(self, call: SentCall, writer: Writer) -> None:
        writer.end_frame(FRAMED, 0)
        size = writer.at - 4
        if self.closed or self._transport.is_closing():
            self._fail(call, "the connection is closed", False)
        elif size > self._max_message:
            self._fail(call, f"it is larger than the limit of {self._max_message} bytes", False)
        elif self._outbox_bytes + size > self._max_message:
            self._fail(call, "too many bytes are waiting to be sent", False)
        elif self._outbox or not self.is_writable:
            self._outbox_bytes += writer.at
            self._outbox[call.seqid] = writer.take()
        else:
            call.is_sent = True
            self._transport.write(writer.take())

    def _flush(self) -> None:
        while self._outbox and self.is_writable and not self._transport.is_closing():
            call = self._waiting[next(iter(self._outbox))]
            message = self._outbox.pop(call.seqid)
            self._outbox_bytes -= len(message)
            call.is_sent = True
            self._transport.write(message)

    def _receive(self, message: bytearray) -> None:
        is_small = len(message) <= _SMALL_BYTES
        parser = self._parser if is_small else Parser(_MAX_NESTING, UNLIMITED)
        reader = parser.reader
        reader.open(message, 0, len(message), False)
        reader.message_header()
        if reader.seqid not in self._waiting:
            return  # Its caller has given up.
        call = self._waiting[reader.seqid]
        is_named = reader.name_size == len(call.name) and memory.matches(message, reader.name_at, call.name)
        if not is_named or reader.message_kind not in (_REPLY, _EXCEPTION):
            raise Malformed(f"it is no reply to {call.method.name}")
        plan = call.result
        try:
            failure = BINARY.decode_exception(message, reader.at) if reader.message_kind != _REPLY else None
            block = parser.parse(plan) if failure is None else 0
        except InvalidArgument as error:
            self._fail(call, f"the reply does not fit the IDL: {error.message}", False)
            return
        if failure is not None and not failure.has_code:
            self._fail(call, failure.message, False)
            return
        self._forget(call.seqid)
        if failure is not None:
            call.on_reply(failure.as_error())
        elif call.is_encoded and parser.has(block, 0):
            call.on_reply(parser)
        elif is_small:
            self._answer(call, Builder(parser, UNLIMITED).build(plan, block))
        else:
            self._tasks.spawn(self._answer_large(call, parser, block))

    async def _answer_large(self, call: SentCall, parser: Parser, block: int) -> None:
        self._answer(call, await paced.build(parser, call.result, block))

    def _answer(self, call: SentCall, result: Any) -> None:
        if result.success is None and result.error is None:
            result = NoReply(f"{call.method.name} to {self.address}: the reply is empty")
        call.on_reply(result)

    def _fail(self, call: SentCall, reason: str, timed_out: bool) -> None:
        if call.seqid in self._waiting:
            self._forget(call.seqid)
            text = f"{call.method.name} to {self.address}: {reason}"
            call.on_reply(NoReply(text, timed_out=timed_out) if call.is_sent else NotSent(text))

    def _forget(self, seqid: int) -> None:
        self._waiting.pop(seqid, None)
        if self._outbox:
            self._outbox_bytes -= len(self._outbox.pop(seqid, b""))

    def _set_timer(self, at: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        # The loop's timers count whole milliseconds, and may otherwise be early.
        self._timer, self._timer_at = self._loop.call_later(at - monotonic() + 0.001, self._time_out), at

    def _time_out(self) -> None:
        self._timer, self._timer_at = None, inf
        now = monotonic()
        for call in list(self._waiting.values()):
            if call.deadline <= now:
                self._fail(call, "timed out", True)
        if self._waiting:
            self._set_timer(min([each.deadline for each in self._waiting.values()]))

    def _shut(self, reason: str) -> None:
        if not self.closed:
            self.closed = True
            self._transport.abort()
            if self._timer is not None:
                self._timer.cancel()
            for call in list(self._waiting.values()):
                self._fail(call, reason, False)


def _settle(future: asyncio.Future[Any], reply: Any) -> None:
    if not future.done():
        (future.set_exception if isinstance(reply, Exception) else future.set_result)(reply)
