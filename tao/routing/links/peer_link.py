"""A connection to another node, which is opened when it is first needed, and again after it has ended."""

import asyncio
from ssl import SSLContext
from time import monotonic

from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Tasks, wait_for_all
from tao.messages.peer import METHODS, ClockRequest, Hello
from tao.model.errors import InvalidArgument, NotMine, TaoError, error_for
from tao.model.resending import RemoteClock
from tao.net.addresses import parse_address
from tao.net.resolver import Resolver
from tao.wire.channel import PEER_MESSAGE_FACTOR, Channel, NoReply, NotSent

CONNECT_S = 1.0


class PeerLink:
    def __init__(
        self, address: str, watcher: CatalogWatcher, max_message: int, tls: SSLContext | None
    ) -> None:
        self.address = address
        self.is_unreachable = False  # The last attempt to connect failed.
        self._watcher = watcher
        self._tls = tls
        self._resolver: Resolver | None = None
        self._max_message = PEER_MESSAGE_FACTOR * max_message
        self._channel: Channel | None = None
        self._clock: RemoteClock | None = None  # The other node's clock. None if that is an older node.
        self._opening: asyncio.Task[str] | None = None
        self._heard_at = 0.0
        self._closed = False
        self._tasks = Tasks()

    def close(self) -> None:
        self._closed = True
        if self._opening is not None:
            self._opening.cancel()  # If that node is frozen, callers would wait instead of trying the next.
        if self._channel is not None:
            self._channel.close()

    async def _connected(self, deadline: float) -> Channel:
        if self._channel is None or self._channel.closed:
            if self._opening is None or self._opening.done():
                self._opening = asyncio.create_task(self._open())
            opening = self._opening
            await wait_for_all([opening], deadline)
            if self._channel is None or self._channel.closed:
                reason = (
                    opening.result()
                    if opening.done() and not opening.cancelled()
                    else f"{self.address} does not answer"
                )
                raise NotMine(f"the leader cannot be reached: {reason}")
        return self._channel

    async def _open(self) -> str:
        """Connects, and returns the reason to report if there is no connection afterwards."""
        hello = METHODS["peerHello"]
        host, port = parse_address(self.address)
        self._resolver = self._resolver or Resolver(host, port)
        try:
            channel = await Channel.open(
                host, port, CONNECT_S, self._max_message, tls=self._tls, resolver=self._resolver
            )
        except NotSent as error:
            self.is_unreachable = True
            return str(error)
        try:
            result = await channel.call(hello, hello.args(Hello(self._watcher.view.layout.secret)), CONNECT_S)
            clock = await _read_clock(channel) if result.error is None else None
            if result.error is None and not self._closed:
                self._channel, self._clock = channel, clock
            return f"{self.address}: {result.error.message if result.error else 'the connection was closed'}"
        except (NotSent, NoReply, TaoError) as error:
            return str(error)
        finally:
            self.is_unreachable = self._channel is not channel
            if self.is_unreachable:
                channel.close()


async def _read_clock(channel: Channel) -> RemoteClock | None:
    """None if the node is of the last release, and does not know the call."""
    method, clock = METHODS["peerClock"], RemoteClock()
    try:
        result = await channel.call(method, method.args(ClockRequest()), CONNECT_S)
    except InvalidArgument:
        return None
    if result.error is not None:
        raise error_for(result.error.code, result.error.message)
    clock.note(result.success, monotonic())
    return clock
