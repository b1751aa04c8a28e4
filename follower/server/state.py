"""What all the connections of a node share."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from ssl import SSLContext
from typing import Any

from follower.access.rates import Bucket
from follower.access.tokens import Access
from follower.api.call_stats import CallStats
from follower.api.calls import CALLS, CallType, Handlers
from follower.api.hits import Hits
from follower.plugins.hooks import Hooks
from follower.server.connection_limits import ConnectionLimiter
from follower.server.sockets.poller import Poller
from tao.cache.store import Cache
from tao.concurrency.background import Signal
from tao.model.limits import KIB, ConnectionLimits, Limits
from tao.wire.codec.writer import Writer

log = logging.getLogger(__name__)

_RECEIVE_BYTES = 256 * KIB
_REFUSAL_LINES_PER_S = 5


class RefusalLog:
    """Says why connections were closed, without letting callers flood the log."""

    def __init__(self) -> None:
        self._lines = Bucket("the log", _REFUSAL_LINES_PER_S)

    def note(self, address: str, reason: str) -> None:
        if self._lines.has_room():
            self._lines.left -= 1
            log.warning("closing the connection from %s: %s", address, reason)


@dataclass(eq=False)
class ServerState:
    cache: Cache
    limits: Limits
    hot_reads_per_s: float
    access: Access = field(default_factory=Access)
    limiter: ConnectionLimiter = field(default_factory=lambda: ConnectionLimiter(ConnectionLimits()))
    stats: CallStats = field(default_factory=CallStats)
    tls: SSLContext | None = None
    call_types: Mapping[str, CallType] = field(default_factory=lambda: CALLS)
    # Both are set before the first call.
    handlers: Handlers = field(init=False)
    poller: Poller = field(init=False)

    def __post_init__(self) -> None:
        self.hits = Hits(self.cache, self.call_types, self.limits, self.hot_reads_per_s, self.stats)
        self.hooks = Hooks(self.limits)
        self.refusals = RefusalLog()
        self.general_calls = 0  # Those that were not hits.
        self.running_bytes = 0  # Of clients' requests.
        self.draining = self.stopping = False  # First clients' writes are refused, and then all but hits.
        self.refused_writes = 0
        # Not sets, so that they end in an order that a simulation can repeat.
        self.open: dict[Any, None] = {}  # Connections.
        self.running: dict[Any, None] = {}  # Jobs, which may outlive their connections.
        self.ended = Signal()  # A connection has closed or, while draining, a job has ended.
        # Each connection uses these for the length of its turn.
        self.incoming = bytearray(_RECEIVE_BYTES)
        self.outgoing = Writer(False)

    @property
    def calls(self) -> int:
        return self.hits.answered + self.general_calls
