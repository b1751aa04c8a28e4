"""What one read call adds to each namespace's counts of calls, hits and misses."""

from tao.cache.entries import Entries
from tao.cache.format.entry import Entry
from tao.cache.tables.partitions import Partition


class NamespaceTally:
    """Hits wait for `commit`, since a call that the fast path gives up is begun again."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._partitions = entries.partitions
        self._first: Partition | None = None  # The call counts for this one.
        self._hits_in_first = 0
        self._other_hits: list[Partition] = []

    def reset(self) -> None:
        self._first, self._hits_in_first = None, 0
        if self._other_hits:
            self._other_hits = []

    def add_hit(self) -> None:
        """For the entry that the table found last."""
        partition = self._partitions.all[self._entries.table.partition_number]
        if self._first is None:
            self._first = partition
        if partition is self._first:
            self._hits_in_first += 1
        else:
            self._other_hits.append(partition)

    def add_miss(self, space: int, entry: Entry, asked_in: str | None) -> None:
        partition = self._entries.partition_of(space, entry, self._partitions.named(asked_in))
        partition.misses += 1
        if self._first is None:
            self._first = partition

    def commit(self) -> None:
        if self._first is not None:
            self._first.calls += 1
            self._first.hits += self._hits_in_first
            for partition in self._other_hits:
                partition.hits += 1
