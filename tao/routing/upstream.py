"""What a follower needs of a leader, whether that is in the same process or not.

Deadlines are by time.monotonic(). NotMine means: nothing was done, look again who leads.
"""

from collections.abc import Sequence
from typing import Protocol

from tao.messages.peer import (
    CommitReply,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    Snapshot,
    StreamPosition,
)
from tao.messages.public import EdgeWrite
from tao.model.errors import TaoError
from tao.model.writes import Write


class Upstream(Protocol):
    """Each call concerns slots of one database."""

    @property
    def epoch(self) -> int: ...

    @property
    def authoritative(self) -> bool:
        """Whether it has lately confirmed that it still leads."""

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> Sequence[Snapshot | TaoError]:
        """Answers fetches of about FETCH_BATCH_WEIGHT at most, or one long fetch.

        It may end after the deadline.
        """

    async def commit(self, writes: Sequence[Write], deadline: float, atomic: bool = False) -> CommitReply:
        """`writes` has edges before objects. Only OutcomeUnknown leaves open whether any was applied."""

    async def match(self, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        """Makes each edge match its primary direction. Safe to repeat."""

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply: ...

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]: ...

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        """Each slot's sequence in the database just now, or UNKNOWN_SEQUENCE."""

    async def pull(self, after: StreamPosition | None, deadline: float) -> PullReply: ...


class LocalLeader(Upstream, Protocol):
    """Applies each change to this node's cache before it answers the write."""

    @property
    def stream_id(self) -> int: ...

    @property
    def ready(self) -> bool:
        """Whether it serves all of its shard's slots."""

    @property
    def lag_s(self) -> float:
        """How far it may be behind the leader that it relays."""

    @property
    def max_fetches(self) -> int | None:
        """How many calls to `fetch` a database may have at once. None: it bounds that itself."""

    def serves(self, slot: int) -> bool: ...
