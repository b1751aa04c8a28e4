"""A fill is one fetch of what a cache lacks, from its start until its result."""

from tao.cache.contents.snapshots import to_entry
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.concurrency.batching import Item
from tao.concurrency.promises import Promise
from tao.messages.peer import Change, Fetch, Snapshot
from tao.model.errors import TaoError, error_for


class Fill(Item):
    def __init__(self, fetch: Fetch, space: int, id_: int, slot: int, trusted_at: int, began: float) -> None:
        self.fetch = fetch
        self.space, self.id, self.slot = space, id_, slot
        self.trusted_at = trusted_at
        self.began = began
        # What has happened to its key since it began.
        self.changes: list[Change] = []
        self.spoiled = False
        self.attempt = 0
        self.check_clock = 0  # For a strong fill: `SlotChecks.clock` when the fill began.
        self.ended = Promise()  # Of a Filled, or a TaoError.


class Filled:
    """The result of a fill."""

    def __init__(self, entry: Entry, fetch: Fetch, snapshot: Snapshot, authoritative: bool) -> None:
        self.entry = entry  # Joined with what was cached.
        self.fetch = fetch
        self.snapshot = snapshot
        self.authoritative = authoritative

    def entry_alone(self, query: CacheQuery) -> Entry | None:
        """An entry of only the fetched rows, for a query that `entry` could not answer.

        After an edit by hand, what was cached can contradict the rows that were asked for.
        """
        alone = to_entry(self.fetch, self.snapshot) if self.fetch.to_ids else None
        return alone if alone is not None and query.select(alone) else None


def snapshot_of(result: Filled | TaoError) -> Snapshot:
    """A failure is raised as a copy, since every read that shares the fill has the same exception."""
    if isinstance(result, TaoError):
        raise error_for(result.code, result.message)
    return result.snapshot
