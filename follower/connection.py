"""The one port: its connections, and the order in which their calls run.

- A client's calls run one at a time, so replies are in order and a read sees the writes before it.
- A peer's calls run side by side, and are answered as they finish.
- A call that has started runs to its end, whatever happens to its connection.
- Nothing starts while replies are not being read, and little is read while nothing can start.
"""

import asyncio
import logging
import socket
from collections.abc import Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any, cast

from follower.dispatch import Dispatcher, Session
from follower.hits import Answer, Hits
from tao.errors import Denied, InvalidArgument, TaoError, Unavailable
from tao.limits import KIB, Limits
from tao.wire import peer_messages
from tao.wire.channel import MAX_CALLS, PEER_MESSAGE_FACTOR
from tao.wire.codec import MAX_NAME
from tao.wire.framing import Splitter, Transport
from tao.wire.protocols import Malformed, MessageKind
from tao.wire.replies import Call

log = logging.getLogger(__name__)

MAX_READ_AHEAD = 256 * KIB
# Twice what a channel sends, since calls that it has given up on still run here.
MAX_PEER_CALLS = 2 * MAX_CALLS

_TURN_S = 0.002
_FLUSH_BYTES = 64 * KIB
_LINGER_S = 2.0
_MIN_VALUES = 1_000_000
_PEERS_ONLY = frozenset(peer_messages.METHODS) - {"peerHello"}


class Listener:
    def __init__(self, dispatcher: Dispatcher, hits: Hits, limits: Limits) -> None:
        self.dispatcher = dispatcher
        self.hits = hits
        self.limits = limits
        self.calls = 0
        self.stopping = False
        self.open: set[Connection] = set()
        # The loop holds tasks weakly, and a call may outlive its connection.
        self.tasks: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None

    @property
    def connections(self) -> int:
        return len(self.open)

    async def start(self, host: str, port: int) -> int:
        """Returns the port, which is any free one if 0 was asked for."""
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: Connection(self), host, port, backlog=1024)
        ports: list[int] = [listening.getsockname()[1] for listening in self._server.sockets]
        if len(set(ports)) > 1:  # A name with several addresses got a free port for each.
            self._server.close()
            return await self.start(host, ports[0])
        return ports[0]

    async def stop(self, grace_s: float) -> None:
        """Calls under way have `grace_s` to be answered. Those that have not started are UNAVAILABLE."""
        self.stopping = True
        if self._server:
            self._server.close()
        for connection in self.open:
            connection.resume_soon()
        if waits := [*self.tasks, *(connection.lost for connection in self.open)]:
            await asyncio.wait(waits, timeout=grace_s)
        for connection in list(self.open):
            connection.abort()
        for task in self.tasks:
            task.cancel()
        if waits := [*self.tasks, *(connection.lost for connection in self.open)]:
            await asyncio.wait(waits, timeout=_LINGER_S)


class Connection(asyncio.Protocol):
    _socket: asyncio.Transport

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self._loop.create_future()
        self._session = Session()
        limits = listener.limits
        self._splitter = Splitter(limits, max_values=max(_MIN_VALUES, 100 * limits.max_batch))
        # Set only while nothing is buffered, running or blocked, so that a hit needs no other check.
        self._answer_hit: Answer | None = None
        self._replies = bytearray()
        self._running = 0
        self._running_bytes = 0
        self._writable = True
        self._scheduled = False
        self._at_eof = False
        self._discarding = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self._listener.open.add(self)
        # Idle connections stay open, so only this finds those whose other end has vanished.
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if self._listener.stopping:
            self.resume_soon()

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.open.discard(self)
        self.lost.set_result(None)

    def data_received(self, data: bytes) -> None:
        answer_hit = self._answer_hit
        if answer_hit is not None and (reply := answer_hit(data)) is not None:
            self._listener.calls += 1
            self._socket.write(reply)
        elif not self._discarding:
            self._splitter.feed(data)
            if self._scheduled:
                self._limit_read_ahead()
            else:
                self._take_turn()

    def eof_received(self) -> bool:
        self._at_eof = True
        self.resume_soon()
        return True  # The other end may still be reading.

    def pause_writing(self) -> None:
        self._writable = False
        self._answer_hit = None

    def resume_writing(self) -> None:
        self._writable = True
        self.resume_soon()

    def resume_soon(self) -> None:
        self._answer_hit = None
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._resume)

    def abort(self) -> None:
        self._socket.abort()

    def _resume(self) -> None:
        self._scheduled = False
        self._take_turn()

    def _take_turn(self) -> None:
        """Starts calls until it must wait, or other connections are due their turn."""
        self._answer_hit = None
        turn_ends = monotonic() + _TURN_S
        drained = self._discarding
        while not drained and self._may_start():
            if monotonic() > turn_ends:
                self.resume_soon()
                break
            drained = not self._start_next()
            if len(self._replies) >= _FLUSH_BYTES:
                self._flush()
        self._flush()
        if self._socket.is_closing():
            return
        if not drained:
            self._limit_read_ahead()
            return
        if not self._at_eof:
            self._socket.resume_reading()
        if self._running:
            return
        if self._at_eof or self._discarding or self._listener.stopping:
            self._close()
        elif self._writable and not self._splitter.buffered and (transport := self._splitter.transport):
            self._answer_hit = self._listener.hits.answerer(transport)

    def _may_start(self) -> bool:
        if not self._writable or self._socket.is_closing():
            return False
        if not self._session.is_peer:
            return not self._running
        self._splitter.max_message = PEER_MESSAGE_FACTOR * self._listener.limits.max_message
        self._splitter.max_values = None
        return self._running < MAX_PEER_CALLS and self._running_bytes < self._splitter.max_message

    def _start_next(self) -> bool:
        """False if there is no whole message to start on."""
        message = None
        try:
            message = self._splitter.next_message()
            if message is not None:
                self._start(message)
        except Malformed as error:
            self._give_up(self._splitter.peek(2 * MAX_NAME) if message is None else message, error)
            return False
        return message is not None

    def _start(self, message: bytes) -> None:
        listener, transport = self._listener, cast(Transport, self._splitter.transport)
        listener.calls += 1
        if (reply := listener.hits.answer(transport.protocol, message)) is not None:
            self._send(reply)
            return
        name, kind, seqid, offset = transport.protocol.read_header(message)
        if kind != MessageKind.CALL:
            raise Malformed(f"message is of kind {kind.name}, not CALL")
        call = Call(transport.protocol, name, seqid)
        try:
            outcome = listener.dispatcher.call(self._session, name, self._arguments(call, message, offset))
        except Malformed:
            raise
        except Exception as error:
            self._send_failure(call, error)
            return
        if isinstance(outcome, Coroutine):
            self._running += 1
            self._running_bytes += len(message)
            task = self._loop.create_task(self._finish(call, outcome, len(message)))
            listener.tasks.add(task)
            task.add_done_callback(listener.tasks.discard)
        else:
            self._send_success(call, outcome)

    def _arguments(self, call: Call, message: bytes, offset: int) -> Any:
        method = call.method
        if method is None:
            raise InvalidArgument(f"unknown method {call.name!r}")
        if call.name in _PEERS_ONLY and not self._session.is_peer:
            raise Denied(f"{call.name} is only for the cluster's own nodes")
        if self._listener.stopping:
            raise Unavailable("the node is shutting down")
        limits, max_values = self._listener.limits, self._splitter.max_values
        return call.protocol.decode(method.args, message, offset, limits, max_values)

    async def _finish(self, call: Call, outcome: Coroutine[Any, Any, object], size: int) -> None:
        try:
            value = await outcome
        except (Exception, asyncio.CancelledError) as error:
            # Short of shutdown, a cancellation comes from something that the call awaited: answer it.
            if isinstance(error, asyncio.CancelledError) and self._socket.is_closing():
                raise
            self._send_failure(call, error)
        else:
            self._send_success(call, value)
        self._running -= 1
        self._running_bytes -= size
        if self._session.is_peer:
            self.resume_soon()  # Calls that finish together share one write.
        elif not self._scheduled:
            self._take_turn()

    def _send_success(self, call: Call, value: object) -> None:
        try:
            reply = call.success(value)
        except Exception:
            log.exception("the reply to %s cannot be encoded", call.name)
            reply = call.internal_error()
        limit = self._splitter.max_message
        # A write has happened, and an error would say that it has not.
        if len(reply) > limit and not call.writes:
            text = f"the reply would be larger than the limit of {limit} bytes for a message: ask for less"
            reply = call.failure(InvalidArgument(text))
        self._send(reply)

    def _send_failure(self, call: Call, error: BaseException) -> None:
        if isinstance(error, TaoError):
            self._send(call.failure(error))
        else:
            log.error("%s failed unexpectedly", call.name, exc_info=error)
            self._send(call.internal_error())

    def _send(self, reply: bytes) -> None:
        self._replies += cast(Transport, self._splitter.transport).wrap(reply)

    def _flush(self) -> None:
        if self._replies:
            # A new buffer, since the transport may keep this one.
            replies, self._replies = self._replies, bytearray()
            if not self._socket.is_closing():
                self._socket.write(replies)

    def _limit_read_ahead(self) -> None:
        if self._splitter.buffered > MAX_READ_AHEAD and not self._at_eof:
            self._socket.pause_reading()

    def _give_up(self, start: bytes, error: Malformed) -> None:
        """Says why, if the header tells whom to say it to, and takes no more calls."""
        log.debug("closing the connection from %s: %s", self._socket.get_extra_info("peername"), error)
        self._discarding = True
        if transport := self._splitter.transport:
            with suppress(Malformed):
                name, _, seqid, _ = transport.protocol.read_header(start)
                self._send(Call(transport.protocol, name, seqid).failure(InvalidArgument(str(error))))

    def _close(self) -> None:
        if self._at_eof or not (self._discarding or self._splitter.buffered):
            self._socket.close()
            return
        # Closing while the other end is still sending would reset the connection, and lose the last reply.
        self._discarding = True
        with suppress(OSError):
            if self._socket.can_write_eof():
                self._socket.write_eof()
        self._loop.call_later(_LINGER_S, self._socket.close)
