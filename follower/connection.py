"""One connection: its bytes, and the order in which its calls run.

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

from follower.call_stats import SAMPLE_EVERY
from follower.caller import Caller
from follower.crowd import Stall
from follower.hits import Answer
from follower.port import Port
from tao.addresses import format_address
from tao.limits import KIB
from tao.wire.channel import MAX_CALLS
from tao.wire.codec import MAX_NAME
from tao.wire.framing import Splitter, Transport
from tao.wire.protocols import Malformed

log = logging.getLogger(__name__)

MAX_READ_AHEAD = 256 * KIB
# Twice what a channel sends, since calls that it has given up on still run here.
MAX_PEER_CALLS = 2 * MAX_CALLS
LINGER_S = 2.0

_TURN_S = 0.002
_FLUSH_BYTES = 64 * KIB


class Connection(asyncio.Protocol):
    _socket: asyncio.Transport
    _caller: Caller

    def __init__(self, port: Port, open_connections: set["Connection"]) -> None:
        self._port = port
        self._open = open_connections
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self._loop.create_future()
        self._splitter = Splitter(port.limits)
        # Set only while nothing is buffered, running or blocked, so that a hit needs no other check.
        self._answer_hit: Answer | None = None
        self._replies = bytearray()
        self._taken = 0
        self._held_bytes = 0
        self._running = 0
        self._running_bytes = 0
        self._writable = True
        self._scheduled = False
        self._at_eof = False
        self._discarding = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        host, port, *_ = transport.get_extra_info("peername") or ("unknown", 0)
        self._caller = Caller(self._port, self, format_address(host, port))
        self.review_access()
        self._open.add(self)
        self._socket.set_write_buffer_limits(_FLUSH_BYTES)
        # Idle connections stay open, so only this finds those whose other end has vanished.
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if self._port.stopping:
            self.resume_soon()

    def connection_lost(self, exc: Exception | None) -> None:
        self._open.discard(self)
        self._port.crowd.leave(self)
        self._splitter.discard()  # This object may linger until the next collection.
        self._replies = bytearray()
        self.lost.set_result(None)

    def data_received(self, data: bytes) -> None:
        answer_hit, port = self._answer_hit, self._port
        # The call that is due to be timed takes the long way round.
        if answer_hit is not None and port.calls % SAMPLE_EVERY and (reply := answer_hit(data)) is not None:
            port.calls += 1
            self._socket.write(reply)
        elif not self._discarding:
            self._splitter.feed(data)
            if self._scheduled:
                self._limit_read_ahead()
                self._account()
            else:
                self._take_turn()

    def eof_received(self) -> bool:
        self._at_eof = True
        self.resume_soon()
        return self._port.tls is None  # The other end may still be reading. TLS has no half-close.

    def pause_writing(self) -> None:
        self._writable = False
        self.resume_soon()  # To account for the bytes.

    def resume_writing(self) -> None:
        self._writable = True
        self.resume_soon()

    def resume_soon(self) -> None:
        self._answer_hit = None
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._resume)

    def abort(self) -> None:
        self._discarding = True
        self._socket.abort()

    def review_access(self) -> None:
        self._answer_hit = None
        self._caller.review()
        self._splitter.max_message = self._caller.max_message
        self._splitter.max_values = self._caller.max_values

    def stall(self) -> Stall | None:
        if self._caller.grant is None:
            return Stall("no_token")
        if unread := self._socket.get_write_buffer_size():
            return Stall("unread", (unread + len(self._replies), self._taken))
        if self._splitter.buffered and not self._running:
            return Stall("half_sent", self._taken)
        return None

    def _resume(self) -> None:
        self._scheduled = False
        self._take_turn()

    def _take_turn(self) -> None:
        """Starts calls until it must wait, or other connections are due their turn."""
        self._answer_hit = None
        turn_ends = monotonic() + _TURN_S
        drained = self._discarding
        if len(self._replies) >= _FLUSH_BYTES:
            self._flush()
        while not drained and self._may_start():
            if monotonic() > turn_ends:
                self.resume_soon()
                break
            drained = not self._start_next()
            if len(self._replies) >= _FLUSH_BYTES:
                self._flush()
        self._flush()
        if self._held_bytes or self._splitter.buffered or not self._writable:
            self._account()
        if self._socket.is_closing() or self.lost.done():
            return
        if not drained:
            self._limit_read_ahead()
            return
        if not self._at_eof:
            self._socket.resume_reading()
        if self._running or self._replies:
            return
        if self._at_eof or self._discarding or self._port.stopping:
            self._close()
        elif self._writable and not self._splitter.buffered:
            self._answer_hit = self._caller.answer_bytes

    def _may_start(self) -> bool:
        if not self._writable or self._socket.is_closing():
            return False
        if not self._caller.session.is_peer:
            return not self._running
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
        transport = cast(Transport, self._splitter.transport)
        self._taken += 1
        reply = self._caller.reply_to(message, transport)
        if not isinstance(reply, Coroutine):
            self._replies += transport.wrap(reply)
            return
        self._count_running(1, len(message))
        task = self._loop.create_task(self._finish(reply, transport, len(message)))
        self._port.tasks.add(task)
        task.add_done_callback(self._port.tasks.discard)

    async def _finish(self, coming: Coroutine[Any, Any, bytes], transport: Transport, size: int) -> None:
        try:
            reply = await coming
        finally:
            self._count_running(-1, -size)
        self._replies += transport.wrap(reply)
        if self._caller.session.is_peer:
            self.resume_soon()  # Calls that finish together share one write.
        elif not self._scheduled:
            self._take_turn()

    def _count_running(self, calls: int, size: int) -> None:
        self._running += calls
        self._running_bytes += size
        if not self._caller.session.is_peer:
            self._port.running_bytes += size

    def _flush(self) -> None:
        if self._socket.is_closing():
            self._replies = bytearray()
        elif self._port.tls is not None:
            # TLS hands all that it is given to a buffer beneath it, where the bytes cannot be counted.
            while self._replies and self._writable and not self._socket.is_closing():
                self._socket.write(self._replies[:_FLUSH_BYTES])
                del self._replies[:_FLUSH_BYTES]
        elif self._replies:
            # A new buffer, since the transport may keep this one.
            replies, self._replies = self._replies, bytearray()
            self._socket.write(replies)

    def _limit_read_ahead(self) -> None:
        if self._splitter.buffered > MAX_READ_AHEAD and not self._at_eof:
            self._socket.pause_reading()

    def _account(self) -> None:
        if not (self._caller.session.is_peer or self._socket.is_closing() or self.lost.done()):
            unread = 0 if self._writable else self._socket.get_write_buffer_size()
            self._held_bytes = self._splitter.buffered + len(self._replies) + unread
            self._port.crowd.hold(self, self._held_bytes)

    def _give_up(self, start: bytes, error: Malformed) -> None:
        """Says why, if the header tells whom to say it to, and takes no more calls."""
        log.debug("closing the connection from %s: %s", self._caller.address, error)
        self._discarding = True
        if transport := self._splitter.transport:
            with suppress(Malformed):
                self._replies += transport.wrap(self._caller.last_reply(start, transport, error))

    def _close(self) -> None:
        if self._at_eof or not (self._discarding or self._splitter.buffered):
            self._socket.close()
            return
        # Closing while the other end is still sending would reset the connection, and lose the last reply.
        self._discarding = True
        with suppress(OSError):
            if self._socket.can_write_eof():
                self._socket.write_eof()
        self._loop.call_later(LINGER_S, self._stop_lingering)

    def _stop_lingering(self) -> None:
        if not self._socket.is_closing():
            self._socket.close()
