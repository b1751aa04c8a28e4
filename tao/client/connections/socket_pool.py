"""Blocking sockets to one node, each with one call at a time.

An exception from a signal handler can strike between any two lines. So a call's place in the pool is an entry
under its request, and not a count: the caller removes it after any exception, without knowing whether it is
there. A connection is never both in that entry and idle.

While a write that can be resent has no reply, its node is pinged on another connection. A slow node answers
that and is waited for, since giving up would put the write in doubt. A frozen node does not, and is left.
"""

from contextlib import suppress
from functools import partial
from math import inf
from queue import Empty, SimpleQueue
from time import monotonic

from tao.client.connections.credentials import ASK_FOR_IN_ORDER, Credentials
from tao.client.connections.socket_connection import BlockingConnection
from tao.client.requests.attempts import Request
from tao.client.requests.retries import Lost
from tao.model.errors import Overloaded, TaoError
from tao.net.addresses import parse_address
from tao.net.dialing import connect_to_any
from tao.net.interruptions import is_interruption
from tao.net.resolver import Endpoint, Resolver

# A call that waits for a place looks this often, since the call that was to wake it may be interrupted.
_LOOK_AGAIN_S = 0.05


class Pool:
    """Connections to one node. Each returns to the pool only with its call's reply."""

    def __init__(self, address: str, size: int, connect_s: float, credentials: Credentials) -> None:
        self.in_use: dict[Request, BlockingConnection | None] = {}
        self._credentials = credentials
        self._address = address
        self._resolver = Resolver(*parse_address(address))
        self._size = size
        self._connect_s = connect_s
        self._idle: list[BlockingConnection] = []
        self._room: SimpleQueue[None] = SimpleQueue()  # An item wakes one call that waits for a place.
        self._closed = False
        self._pinged_at = -inf  # When the node last answered a ping.

    def send(self, request: Request, may_wait: bool) -> BlockingConnection | None:
        """Sends the request's message, and `receive` must follow.

        Unless it `may_wait`, it gives None instead of waiting for a place, a connection or its node.
        After any exception from either method, the caller must pop the request from `in_use` and `discard`.
        """
        if not self._take_place(request):
            if not may_wait:
                return None
            self._wait_for_place(request)
        sent, deadline = False, request.sent_at + request.wait_s
        try:
            connection = self._take_idle(request.sends_write())
            if not may_wait and (connection is None or connection.would_wait(request)):
                self._leave(request, connection)
                return None
            connection, message = connection or self._open(deadline), request.message
            self.in_use[request] = connection
            if request.sends_write():
                self._renew_clock(connection, deadline)
                message = request.stamp(connection.clock)
                deadline = (
                    (request.sent_at + request.reply_by) / 2 if request.can_resend else request.reply_by
                )
            sent = True
            connection.send(message, deadline)
        except OSError as error:
            if is_interruption(error):
                raise
            raise self._lost(error, sent) from None
        return connection

    def receive(self, connection: BlockingConnection, request: Request) -> bytes:
        try:
            if request.sends_write():
                reply = self._reply_to_write(connection, request.message, request)
            else:
                reply = connection.reply_to(request.message, request.sent_at + request.wait_s)
        except OSError as error:
            if is_interruption(error):
                raise
            raise self._lost(error, True) from None
        self._leave(request, connection)
        return reply

    def discard(self, connection: BlockingConnection | None) -> None:
        """Closes what an entry of `in_use` held, since a reply may still be on its way."""
        if connection is not None:
            connection.close()
        self._wake_next()

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def close_in_use(self) -> None:
        """After a fork, so that a call which goes on in the child cannot take the parent's reply."""
        for connection in list(self.in_use.values()):
            self.discard(connection)

    def _take_place(self, request: Request) -> bool:
        self.in_use[request] = None  # Before counting, so that two threads cannot both take the last place.
        if len(self.in_use) <= self._size:
            return True
        del self.in_use[request]
        return False

    def _wait_for_place(self, request: Request) -> None:
        give_up_at = monotonic() + request.wait_s / 2
        while not self._take_place(request):
            if (left_s := give_up_at - monotonic()) <= 0:
                raise Overloaded(f"every connection to {self._address} is busy: raise pool_size")
            with suppress(Empty):
                self._room.get(timeout=min(left_s, _LOOK_AGAIN_S))
        if len(self.in_use) < self._size:  # Calls that leave together wake only one.
            self._wake_next()

    def _leave(self, request: Request, connection: BlockingConnection | None) -> None:
        if connection is not None:
            self.in_use[request] = None
            self._idle.append(connection)
        del self.in_use[request]
        self._wake_next()
        if self._closed:
            self._close_idle()

    def _wake_next(self) -> None:
        if self._room.empty():
            self._room.put(None)

    def _lost(self, error: OSError, sent: bool) -> Lost:
        self._close_idle()  # Whatever broke one connection has most likely broken them.
        return Lost(self._address, error, sent=sent)

    def _take_idle(self, is_write: bool) -> BlockingConnection | None:
        while (connection := self._pop_idle()) is not None:
            # A read on a closed connection can simply be repeated. A write would then be in doubt.
            if not (is_write and connection.has_input(0)):
                return connection
            connection.close()
        return None

    def _open(self, deadline: float) -> BlockingConnection:
        within_s = min(self._connect_s, deadline - monotonic())
        endpoints = self._resolver.resolve(within_s / 2)
        return connect_to_any(endpoints, partial(self._open_at, deadline), within_s, deadline)

    def _open_at(self, deadline: float, endpoint: Endpoint) -> BlockingConnection:
        connection = BlockingConnection(endpoint.family)
        try:
            connection.connect(endpoint, min(monotonic() + self._connect_s, deadline))
            connection.introduce(self._resolver.host, self._credentials, _halfway_to(deadline))
        except BaseException:
            connection.close()
            raise
        return connection

    def _renew_clock(self, connection: BlockingConnection, deadline: float) -> None:
        clock = connection.clock
        if clock is not None and monotonic() >= clock.due_at:
            give_up_at = min(monotonic() + 2 * self._connect_s, _halfway_to(deadline))
            reply = connection.exchange(ASK_FOR_IN_ORDER, give_up_at)
            clock.renew(self._credentials.check_options_reply(reply).clock_ms)

    def _reply_to_write(self, connection: BlockingConnection, message: bytes, write: Request) -> bytes:
        while True:
            ping_at = monotonic() + self._connect_s
            if not write.can_resend or ping_at + self._connect_s >= write.reply_by:
                return connection.reply_to(message, write.reply_by)
            try:
                return connection.reply_to(message, ping_at)
            except TimeoutError as error:
                if is_interruption(error) or not (self._answers_ping() or connection.has_input(0)):
                    raise

    def _answers_ping(self) -> bool:
        """Writes that wait together share an answer."""
        if monotonic() - self._pinged_at > self._connect_s:
            try:
                self._open(monotonic() + 2 * self._connect_s).close()
            except (OSError, TaoError) as error:
                if isinstance(error, OSError) and is_interruption(error):
                    raise
                if isinstance(error, TimeoutError):  # A node that is draining, or full, refuses but answers.
                    return False
            self._pinged_at = monotonic()
        return True

    def _pop_idle(self) -> BlockingConnection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _close_idle(self) -> None:
        while (connection := self._pop_idle()) is not None:
            connection.close()


def _halfway_to(deadline: float) -> float:
    """Half of the time is left for another node, should this one be frozen."""
    return (monotonic() + deadline) / 2
