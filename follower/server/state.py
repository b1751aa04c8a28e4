"""What all the connections of a node share."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from ssl import SSLContext
from typing import Any

from follower.access.rates import Bucket
from follower.access.tokens import Access
from follower.api.call_stats import CallStats
from follower.api.calls import CALLS, CallType, Handlers
from follower.api.hits import Hits
from follower.plugins.hooks import Hooks
from follower.questions.sizes import limits_of_hits, sure_reply_size
from follower.server.sockets.connection_limits import ConnectionLimiter
from follower.server.sockets.pauses import PauseWatch
from follower.server.sockets.poller import Poller
from tao.cache.store import Cache
from tao.concurrency.background import Signal
from tao.model.limits import KIB, ConnectionLimits, Limits
from tao.wire.codec.writer import Writer

log = logging.getLogger(__name__)

_RECEIVE_BYTES = 256 * KIB
_REFUSAL_LINES_PER_S = 5
# A request takes several times its size once decoded, so those under way get this part of max_buffered.
_RUNNING_SHARE = 4


class RefusalLog:
    """Says why connections were closed, without letting callers flood the log."""

    def __init__(self) -> None:
        self._lines = Bucket("the log", _REFUSAL_LINES_PER_S)

    def note(self, address: str, reason: str) -> None:
        if self._lines.has_room():
            self._lines.left -= 1
            log.warning("closing the connection from %s: %s", address, reason)


class ServerState:
    def __init__(
        self,
        cache: Cache,
        limits: Limits,
        hot_reads_per_s: float,
        access: Access | None = None,
        limiter: ConnectionLimiter | None = None,
        stats: CallStats | None = None,
        tls: SSLContext | None = None,
        call_types: Mapping[str, CallType] = CALLS,
    ) -> None:
        self.cache = cache
        self.limits = limits
        self.access = access or Access()
        self.limiter = limiter or ConnectionLimiter(ConnectionLimits())
        self.stats = stats or CallStats()
        self.tls = tls
        # These three are set before the first call.
        self.loop: asyncio.AbstractEventLoop
        self.handlers: Handlers
        self.poller: Poller
        self.timeout_s, self.max_message = limits.request_timeout_s, limits.max_message
        self.sure_reply_size = sure_reply_size(limits.max_message)
        self.max_running_bytes = self.limiter.limits.max_buffered // _RUNNING_SHARE
        self.hits = Hits(cache, call_types, limits_of_hits(limits), hot_reads_per_s, self.stats)
        self.hooks = Hooks(self.limits)
        self.pauses = PauseWatch()
        self.refusals = RefusalLog()
        self.general_calls = 0  # Those that were not hits.
        self.running_bytes = 0  # Of clients' requests.
        # `draining` refuses clients' writes. Then `stopping` refuses everything but hits.
        self.draining = self.stopping = False
        self.refused_writes = 0
        # Not sets, so that they end in an order that a simulation can repeat.
        self.open: dict[Any, None] = {}  # Connections.
        self.running: dict[Any, None] = {}  # Jobs, which may outlive their connections.
        self.ended = Signal()  # A connection has closed or, while draining, a job has ended.
        # Each connection uses these for the length of its turn.
        self.incoming = bytearray(_RECEIVE_BYTES)
        self.outgoing = Writer(False)
        self.encoding = Writer(False)  # For one reply at a time.
        self._due: list[Callable[[], object]] = []
        self._is_due_soon = False

    @property
    def calls(self) -> int:
        return self.hits.answered + self.general_calls

    def call_soon(self, turn: Callable[[], object]) -> None:
        """Gives a connection a turn. Connections whose calls end together then send their replies together.

        Each reply wakes its caller, who may take the CPU, so the other calls' work should be done by then.
        """
        self._due.append(turn)
        if not self._is_due_soon:
            self._is_due_soon = True
            self.loop.call_soon(self._give_turns)

    def _give_turns(self) -> None:
        due, self._due, self._is_due_soon = self._due, [], False
        for turn in due:
            turn()
