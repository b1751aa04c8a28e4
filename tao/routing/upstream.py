"""What a follower needs of a leader, whether that is in the same process or not.

Deadlines are by time.monotonic(). NotMine means: nothing was done, look again who leads.
"""

from typing import Protocol

from tao.concurrency.promises import Promise
from tao.messages.peer import (
    FeedPullReply,
    FeedReadReply,
    FeedReadRequest,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    StreamPosition,
)
from tao.routing.operations import Operation

# The answer to a pull ends once its events take this much.
PULL_REPLY_BYTES = 1024 * 1024


class Upstream(Protocol):
    """Each call concerns slots of one database."""

    @property
    def epoch(self) -> int: ...

    @property
    def authoritative(self) -> bool:
        """Whether it has lately confirmed that it still leads."""

    @property
    def position(self) -> StreamPosition | None:
        """A follower that has applied the stream this far has seen the writes that have been answered."""

    def fetch(self, fetches: list[Fetch], deadline: float) -> Promise:
        """Promises a Snapshot or a TaoError for each fetch, perhaps after the deadline.

        The fetches weigh about FETCH_BATCH_WEIGHT at most, or are one long fetch.
        """

    def write(self, operations: list[Operation]) -> Promise:
        """Promises an Outcome for each operation. Either all or none of them are a MATCH or a REORDER.

        A leader in this process keeps the operations, so it must be given copies.
        """

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply: ...

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]: ...

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        """Each slot's sequence in the database just now, or UNKNOWN_SEQUENCE."""

    async def read_feed(self, request: FeedReadRequest, deadline: float) -> FeedReadReply: ...

    async def pull_feed(self, after: dict[int, int], deadline: float) -> FeedPullReply:
        """Waits until the deadline for news of the shard's streams, in all of its databases."""

    async def pull(
        self, after: StreamPosition | None, deadline: float, follower_id: int | None
    ) -> PullReply: ...


class LocalLeader(Upstream, Protocol):
    """Applies each change to this node's cache before it answers the write."""

    @property
    def position(self) -> StreamPosition: ...

    @property
    def ready(self) -> bool:
        """Whether it serves all of its shard's slots."""

    @property
    def lag_s(self) -> float:
        """How far it may be behind the leader that it relays."""

    @property
    def complete_until(self) -> float:
        """The stream has the shard's part of every transaction that was decided before this time."""

    @property
    def max_fetches(self) -> int | None:
        """How many calls to `fetch` a database may have at once. None if the leader bounds that itself."""

    def serves(self, slot: int) -> bool: ...

    def carry(self, after: StreamPosition | None, follower_id: int | None) -> list[bytes] | None:
        """The events that may go to a follower with the answer to its writes."""
