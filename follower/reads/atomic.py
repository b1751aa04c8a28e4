"""A read that sees each transaction whole, however often its keys are written.

The first round is an ordinary read from the caches, and the nodes' evidence nearly always shows that it was
atomic. If not, and for a strong read, the leaders block writes to the keys while the node reads them again.
"""

from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.reads.misses import Reads
from follower.reads.splitting import start_read
from tao.catalog.upgrade import UpgradeGate
from tao.concurrency.promises import Promise
from tao.routing.transactions.coordinator import Coordinator, Hold
from tao.wire.codec.writer import Writer

# Writers wait this long for a read whose node has died. The time doubles if a read needs longer.
_FIRST_HOLD_S = 1.0


class AtomicReads:
    def __init__(self, reads: Reads, coordinator: Coordinator, gate: UpgradeGate) -> None:
        self.holds = 0
        self.reads = reads
        self.coordinator = coordinator
        self.gate = gate

    def start(self, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float) -> Any:
        """Takes any read, and returns what `start_read` would."""
        if read.is_watched and not read.gives_evidence:
            return AtomicRead(self, read, reply, max_bytes, deadline)
        return start_read(self.reads, read, reply, max_bytes, deadline)


class AtomicRead:
    """Used as a `PendingRead` is."""

    def __init__(
        self, owner: AtomicReads, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float
    ) -> None:
        self._owner = owner
        self._read = read
        self._reply, self._reply_at = reply, reply.at
        self._max_bytes = max_bytes
        self._deadline = deadline
        self._reading: Any = None
        self._hold: Hold | None = None
        self._hold_s = _FIRST_HOLD_S
        self._is_done = False
        if read.witness.recent.is_complete and not read.freshness.strong:
            self._begin_round()

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        if self._is_done:
            return None
        if self._reading is None:
            return self._take_hold() if self._owner.gate.is_open else self._open_gate()
        try:
            waiting: Promise | Coroutine[Any, Any, None] | None = self._reading.advance()
        except Exception:
            if self._hold is not None:
                self._owner.coordinator.release_soon(self._hold)
            raise
        if waiting is not None:
            return waiting
        if self._hold is not None:
            return self._release(self._hold)
        return None if self._read.witness.is_atomic() else self._take_hold()

    def _begin_round(self) -> None:
        read, self._reply.at = self._read, self._reply_at
        read.is_watched = self._hold is None
        read.witness.begin(None)
        self._reading = start_read(self._owner.reads, read, self._reply, self._max_bytes, self._deadline)

    async def _open_gate(self) -> None:
        await self._owner.gate.open(self._deadline)
        if not self._read.freshness.strong:
            self._begin_round()

    async def _take_hold(self) -> None:
        self._owner.holds += 1
        self._hold = await self._owner.coordinator.hold(self._read.keys(), self._hold_s, self._deadline)
        self._hold_s = min(2 * self._hold_s, self._deadline - monotonic())
        self._read.freshness.add_sequences(self._hold.sequences)
        self._begin_round()

    async def _release(self, hold: Hold) -> None:
        """A hold that has not lasted, as through a failover, is taken again."""
        self._hold = self._reading = None
        self._is_done = await self._owner.coordinator.release(hold, self._deadline)
