"""What a follower needs of a leader, whether that is in the same process or not.

Deadlines are by time.monotonic(). NotMine means: nothing was done, look again who leads.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from tao.errors import TaoError
from tao.keys import OBJECTS, list_key, object_key
from tao.slots import slot_of
from tao.wire.messages import EdgeAction, EdgeWrite, ObjectWrite, WriteResult
from tao.wire.peer_messages import (
    CommitReply,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    Snapshot,
    StreamPosition,
)

Write = EdgeWrite | ObjectWrite

_DEEP_OFFSET = 5000


class Upstream(Protocol):
    """Each call concerns slots of one database."""

    @property
    def epoch(self) -> int: ...

    @property
    def authoritative(self) -> bool:
        """It has lately confirmed that it still leads."""

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> Sequence[Snapshot | TaoError]: ...

    async def commit(self, writes: Sequence[Write], deadline: float) -> CommitReply:
        """`writes` has edges before objects. Only OutcomeUnknown leaves open whether any was applied."""

    async def match(self, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        """Makes each edge match its primary direction. Safe to repeat."""

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply: ...

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        """Each slot's sequence in the database just now, or -1."""

    async def pull(self, after: StreamPosition | None, deadline: float) -> PullReply: ...


class LocalLeader(Upstream, Protocol):
    """Applies each change to this node's cache before it answers the write."""

    @property
    def stream_id(self) -> int: ...

    @property
    def ready(self) -> bool:
        """It serves all of its shard's slots."""

    @property
    def lag_s(self) -> float:
        """How far it may be behind the leader that it relays."""

    def serves(self, slot: int) -> bool: ...


def slot_of_write(write: Write) -> int:
    return slot_of(write.from_id if isinstance(write, EdgeWrite) else write.id or 0)


def keys_of_write(write: Write) -> tuple[bytes, ...]:
    if isinstance(write, ObjectWrite):
        return (object_key(write.id or 0),)
    key = list_key(write.assoc_type, write.from_id)
    if write.action == EdgeAction.CHANGE_TYPE and write.new_type is not None:
        return key, list_key(write.new_type, write.from_id)
    return (key,)


def types_of_writes(writes: Iterable[Write]) -> Iterator[int]:
    """OBJECTS stands for any object."""
    for write in writes:
        yield write.assoc_type if isinstance(write, EdgeWrite) else OBJECTS
        if isinstance(write, EdgeWrite) and write.new_type is not None:
            yield write.new_type


def failed(error: TaoError) -> WriteResult:
    return WriteResult(False, 0, 0, error.as_failure())


def is_recount(write: Write) -> bool:
    return isinstance(write, EdgeWrite) and write.action == EdgeAction.RECOUNT


def is_long(fetch: Fetch) -> bool:
    """It costs in proportion to its list."""
    return fetch.page is not None and fetch.page.offset > _DEEP_OFFSET


def snapshot_size(snapshot: Snapshot) -> int:
    size = 64 + (len(snapshot.stored_object.fields) if snapshot.stored_object else 0)
    for edges in filter(None, (snapshot.prefix, snapshot.found, snapshot.page)):
        size += (
            len(edges.to_ids)
            + len(edges.records)
            + sum(12 + len(data) for data in (edges.data or {}).values())
        )
    return size
