"""A connection from one node to another: framed binary, with many calls in flight.

A failed call says whether it can have been applied: `NotSent` never left, and `NoReply` may have.
Replies wake their callers in the order in which they arrive. A large one is then built in steps.
"""

import asyncio
from ssl import SSLContext
from typing import Any, Self, cast

from tao.messages.schema import Method, Record
from tao.model.errors import InvalidArgument
from tao.model.limits import KIB, Limits
from tao.net.addresses import format_address
from tao.wire import paced
from tao.wire.codec.kinds import FRAMED
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import BINARY, UNLIMITED, Malformed, MessageKind
from tao.wire.codec.writer import Writer
from tao.wire.splitter import Splitter

# What nodes say to each other wraps what clients say, so it may be this many times as large.
PEER_MESSAGE_FACTOR = 4
MAX_CALLS = 1024

_MAX_MESSAGE = PEER_MESSAGE_FACTOR * Limits().max_message
_MAX_NESTING = Limits().max_nesting
_JOINED_BYTES = 256 * KIB


class NotSent(Exception):
    """The call certainly never left this node."""


class NoReply(Exception):
    """The call may have been sent, and no usable reply came."""

    def __init__(self, message: str, *, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class Channel(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, address: str, max_message: int, max_calls: int) -> None:
        self.address = address
        self.closed = False
        self._max_message = max_message
        self._max_calls = max_calls
        self._loop = asyncio.get_running_loop()
        self._splitter = Splitter(max_message, _MAX_NESTING, UNLIMITED, FRAMED)
        self._seqid = 0
        self._waiting: dict[int, tuple[Method, asyncio.Future[Any]]] = {}
        # Calls that the transport has not been given yet, and so can still be taken back.
        self._outbox: dict[int, bytearray] = {}
        self._outbox_bytes = 0
        self.is_writable = True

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
    ) -> Self:
        """`max_message` bounds each message, either way, and also the bytes that wait to be sent."""
        channel = cls(format_address(host, port), max_message, max_calls)
        try:
            async with asyncio.timeout(timeout_s):
                await channel._loop.create_connection(lambda: channel, host, port, ssl=tls)
        except (OSError, UnicodeError) as error:
            reason = str(error) or ("timed out" if isinstance(error, TimeoutError) else "it hung up")
            raise NotSent(f"cannot connect to {channel.address}: {reason}") from None
        return channel

    async def call(self, method: Method, args: Record, timeout_s: float) -> Any:
        """The method's result struct, with either `success` or `error` set."""
        self._seqid = seqid = (self._seqid + 1) % 2**31
        writer = Writer(False)
        writer.begin_frame(FRAMED, 0)
        writer.message_header(method.name.encode(), MessageKind.CALL, seqid)
        await paced.write(writer, args)
        writer.end_frame(FRAMED, 0)
        parser, block = await self._exchange(method, seqid, writer.take(), timeout_s)
        result = await paced.build(parser, plan_of(method.result), block)
        if result.success is None and result.error is None:
            raise NoReply(f"{method.name} to {self.address}: the reply is empty")
        return result

    async def _exchange(
        self, method: Method, seqid: int, message: bytearray, timeout_s: float
    ) -> tuple[Parser, int]:
        if self.closed or self._transport.is_closing():
            raise NotSent(f"the connection to {self.address} is closed")
        if len(self._waiting) >= self._max_calls:
            raise NotSent(f"{self._max_calls} calls to {self.address} are in flight already")
        if len(message) - 4 > self._max_message:
            raise NotSent(f"{method.name} is larger than the limit of {self._max_message} bytes")
        if self._outbox_bytes + len(message) - 4 > self._max_message:
            raise NotSent(f"too many bytes are waiting to be sent to {self.address}")

        if not self._outbox:
            self._loop.call_soon(self._flush)
        self._outbox[seqid] = message
        self._outbox_bytes += len(message)
        future: asyncio.Future[tuple[Parser, int]] = self._loop.create_future()
        self._waiting[seqid] = (method, future)
        timer = self._loop.call_later(
            timeout_s, self._fail, seqid, f"timed out after {timeout_s:.3g} s", True
        )
        try:
            return await future
        finally:
            timer.cancel()
            self._waiting.pop(seqid, None)
            self._take_back(seqid)
            del future  # Or its error, by its traceback, would keep the request until a full collection.

    def close(self) -> None:
        self._shut("the connection was closed")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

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
            while self._splitter.find():
                self._deliver(self._splitter.take())
        except Malformed as error:
            self._shut(f"a reply cannot be parsed: {error}")

    def _flush(self) -> None:
        if self._outbox and self.is_writable and not self._transport.is_closing():
            messages, size = list(self._outbox.values()), self._outbox_bytes
            self._outbox.clear()
            self._outbox_bytes = 0
            for data in [b"".join(messages)] if size <= _JOINED_BYTES else messages:
                self._transport.write(data)

    def _deliver(self, message: bytearray) -> None:
        name, kind, seqid, offset = BINARY.read_header(message)
        if seqid not in self._waiting:
            return  # Its caller has given up.
        method, future = self._waiting[seqid]
        if future.done():
            return
        if name != method.name or kind not in (MessageKind.REPLY, MessageKind.EXCEPTION):
            raise Malformed(f"it is no reply to {method.name}")
        try:
            if kind == MessageKind.EXCEPTION:
                failure = BINARY.decode_exception(message, offset)
                if failure.has_code:
                    future.set_exception(failure.as_error())
                else:
                    self._fail(seqid, failure.message)
                return
            parser = Parser(_MAX_NESTING, UNLIMITED)
            parser.reader.open(message, offset, len(message), False)
            future.set_result((parser, parser.parse(plan_of(method.result))))
        except InvalidArgument as error:
            self._fail(seqid, f"the reply does not fit the IDL: {error.message}")

    def _fail(self, seqid: int, reason: str, timed_out: bool = False) -> None:
        method, future = self._waiting[seqid]
        if not future.done():
            text = f"{method.name} to {self.address}: {reason}"
            future.set_exception(
                NotSent(text) if self._take_back(seqid) else NoReply(text, timed_out=timed_out)
            )

    def _take_back(self, seqid: int) -> bool:
        message = self._outbox.pop(seqid, b"")
        self._outbox_bytes -= len(message)
        return bool(message)

    def _shut(self, reason: str) -> None:
        if not self.closed:
            self.closed = True
            for seqid in self._waiting:
                self._fail(seqid, reason)
            self._transport.abort()
