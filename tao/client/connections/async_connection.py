"""One connection of the asyncio client, which many calls share. Its node answers them out of order.

- A call that was sent stays in `_calls` until its reply comes, even if its caller has left. So a late
  reply is known for what it is, and the node is never given more than it will read.
- Calls made in one turn of the loop leave in one write. Until then they can be taken back.
- If calls wait and nothing comes, the node is pinged. If still nothing comes, the connection is *silent*:
  it takes no more calls, and closes when its last caller leaves. Writes that can be resent leave at once.
- A write is given its expiry as it leaves. If the node's clock must be read first, the write is held.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import cast

from tao.client.connections.credentials import ASK_FOR_OUT_OF_ORDER, Credentials
from tao.client.requests.attempts import Request
from tao.client.requests.calls import call_id, frame_end, not_a_reply
from tao.client.requests.clock import ConnectionClock
from tao.client.requests.retries import Lost, NodeTooOld
from tao.client.requests.steps import has_input
from tao.model.errors import Overloaded
from tao.model.limits import KIB

# Half of the waiting calls at which a node stops reading a connection, and so stops answering its hits.
MAX_CALLS = 1024
# Of unanswered calls. Those that follow a large one go elsewhere, and do not wait for it to be sent.
MAX_BYTES = 256 * KIB


@dataclass(eq=False, slots=True)
class Exchange:
    """One message, and the wait for its reply."""

    message: bytes
    reply: asyncio.Future[bytes]
    write: Request | None = None
    connection: "AsyncConnection | None" = None
    sent: bool = False

    def fail(self, error: Exception) -> None:
        if not self.reply.done():
            self.reply.set_exception(error)


class AsyncConnection(asyncio.Protocol):
    def __init__(
        self, address: str, connect_timeout_s: float, on_room: Callable[[], None], on_loss: Callable[[], None]
    ) -> None:
        """`on_room` is called when it may take more calls, and `on_loss` when it falls silent or closes."""
        self._is_introduced = False
        self.is_silent = False
        self.is_closed = False
        self._loop = asyncio.get_running_loop()
        self.heard_at = self._loop.time()
        self._address = address
        self._connect_timeout_s = connect_timeout_s
        self._on_room = on_room
        self._on_loss = on_loss
        self._calls: dict[bytes, Exchange] = {}
        self._call_bytes = 0
        self._unsent: dict[bytes, Exchange] = {}
        self._held: dict[bytes, Exchange] = {}
        self._callers: set[Exchange] = set()
        self._clock: ConnectionClock | None = None
        self._is_too_old = False  # For some write. A new connection may get past a balancer to a newer node.
        self._received = bytearray()
        self._heard = False  # Since the watch was last set.
        self._watch: asyncio.TimerHandle | None = None

    async def introduce(self, credentials: Credentials) -> None:
        self._credentials = credentials
        options = credentials.check_options_reply(await self._send_own(ASK_FOR_OUT_OF_ORDER))
        self._clock = None if options.clock_ms is None else ConnectionClock(options.clock_ms)
        if credentials.authenticate_call is not None:
            credentials.check_authenticate_reply(await self._send_own(credentials.authenticate_call))
        self._is_introduced = True

    def is_idle(self) -> bool:
        return not self._calls

    def has_callers(self) -> bool:
        return bool(self._callers)

    def has_room(self) -> bool:
        if self.is_closed or self.is_silent or self._is_too_old:
            return False
        return len(self._calls) < MAX_CALLS and self._call_bytes < MAX_BYTES

    def has_hung_up(self) -> bool:
        """The loop may not have seen it yet. While replies are due, there is no telling."""
        if self._transport.is_closing():
            return True
        return len(self._calls) == len(self._unsent) and has_input(self._socket.fileno())

    def send(self, exchange: Exchange) -> None:
        """The caller must `leave` in the end."""
        if call_id(exchange.message) in self._calls:
            exchange.fail(Overloaded(f"a call to {self._address} with this sequence id is still unanswered"))
            return
        exchange.connection = self
        self._callers.add(exchange)
        self._queue(exchange)

    def leave(self, exchange: Exchange) -> None:
        self._callers.discard(exchange)
        # A signal handler's exception may have cost the flush that is due, and no later call would ask again.
        if self._unsent and not exchange.sent and not self._loop.is_closed():
            self._loop.call_soon(self._flush)

    def close(self, cause: Exception | None = None) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._transport.abort()
        if self._watch is not None:
            self._watch.cancel()
        for exchange in self._calls.values():
            exchange.fail(Lost(self._address, cause or ConnectionError(), sent=exchange.sent))
        self._calls, self._unsent, self._held, self._received = {}, {}, {}, bytearray()
        self._loop.call_soon(self._on_loss)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        self._socket = transport.get_extra_info("socket")

    def connection_lost(self, error: Exception | None) -> None:
        self.close(error)

    def eof_received(self) -> None:
        self.close()

    def data_received(self, data: bytes) -> None:
        self.heard_at, self._heard, self.is_silent = self._loop.time(), True, False
        received, start = self._received, 0
        received += data
        try:
            while end := frame_end(received, start, len(received)):
                self._deliver(bytes(received[start:end]))
                start = end
            del received[:start]
            if received and not self._calls:
                raise not_a_reply()
        except ConnectionError as error:
            self.close(error)
        self._on_room()

    def _deliver(self, reply: bytes) -> None:
        key = call_id(reply)
        if key not in self._calls or key in self._unsent or key in self._held:
            raise not_a_reply()
        waiting = self._forget(key).reply
        if not waiting.done():
            waiting.set_result(reply)

    def _send_own(self, message: bytes) -> asyncio.Future[bytes]:
        if self.is_closed:
            raise ConnectionError("it closed the connection")
        exchange = Exchange(message, self._loop.create_future())
        self._queue(exchange)
        return exchange.reply

    def _queue(self, exchange: Exchange) -> None:
        key = call_id(exchange.message)
        self._calls[key] = self._unsent[key] = exchange
        self._call_bytes += len(exchange.message)
        if not self._is_introduced:
            self._flush()
        elif len(self._unsent) == 1:
            self._loop.call_soon(self._flush)

    def _forget(self, key: bytes) -> Exchange:
        exchange = self._calls.pop(key)
        self._call_bytes -= len(exchange.message)
        return exchange

    def _flush(self) -> None:
        if self._transport.is_closing():
            self.close()
        unsent, self._unsent, messages = self._unsent, {}, []
        for key, exchange in unsent.items():
            if exchange.reply.done():  # It timed out, or was cancelled.
                self._forget(key)
            elif exchange.write is None:
                exchange.sent = True
                messages.append(exchange.message)
            elif self._clock is not None and monotonic() >= self._clock.due_at:
                self._held[key] = exchange
            else:
                try:
                    messages.append(exchange.write.stamp(self._clock))
                    exchange.sent = True
                except NodeTooOld as error:
                    self._is_too_old = True
                    self._forget(key).fail(error)
        if messages:
            self._transport.write(b"".join(messages))
            if self._is_introduced and self._watch is None:
                self._check_later(False)
        if self._held:
            self._ping()
        if len(messages) < len(unsent):
            self._on_room()

    def _check_later(self, pinged: bool) -> None:
        self._heard = False
        self._watch = self._loop.call_later(self._connect_timeout_s, self._check, pinged)

    def _check(self, pinged: bool) -> None:
        self._watch = None
        if not self._calls:
            return
        if self._heard:
            self._check_later(False)
        elif not pinged:
            self._ping()
            self._check_later(True)
        else:
            self.is_silent = True
            self._check_later(True)
            self._on_loss()
        self._give_up_on_writes()

    def _give_up_on_writes(self) -> None:
        """Fails those that are better off elsewhere. Any other waits for as long as its caller does."""
        now = monotonic()
        for exchange in self._callers:
            write = exchange.write
            if write is None or (exchange.sent and not write.can_resend):
                continue
            if self.is_silent or (exchange.sent and now >= write.reply_by):
                answers = not self.is_silent
                exchange.fail(Lost(self._address, TimeoutError(), sent=exchange.sent, answers_others=answers))

    def _ping(self) -> None:
        if call_id(ASK_FOR_OUT_OF_ORDER) not in self._calls:
            self._send_own(ASK_FOR_OUT_OF_ORDER).add_done_callback(self._release_held)

    def _release_held(self, ping: asyncio.Future[bytes]) -> None:
        """Only held writes need what the ping's reply says. As a sign of life, any bytes will do."""
        if ping.exception() is not None or not self._held or self._clock is None:
            return
        try:
            self._clock.renew(self._credentials.check_options_reply(ping.result()).clock_ms)
        except ConnectionError as error:
            self.close(error)
        else:
            self._unsent, self._held = self._held | self._unsent, {}
            self._flush()
