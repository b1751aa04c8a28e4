"""Each namespace's part of a cache: how much it holds, and whose entry goes when room is needed.

- A partition with a quota has that much to itself, and evicts only its own entries.
- The others share the rest. When that is full, whichever of them holds most evicts.
- An entry's partition has no part in finding it, so one that is in the wrong partition is only miscounted.
"""

from bisect import bisect_right

from tao.model.types.namespaces import DEFAULT, Namespaces

_NO_QUOTA = -1
_LEAST_SHARED = 0.05  # Of the cache, while any namespace has no quota.


class Partition:
    def __init__(self, number: int, name: str | None) -> None:
        self.number = number
        self.name = name  # None once its namespace is removed.
        self.quota = _NO_QUOTA
        self.bytes = self.length = self.evictions = self.hits = self.misses = self.calls = 0
        # For the table: where a walk has got to, and the keys it has buckets for.
        self.walked = self.indexed = 0


class Partitions:
    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = self._shared_limit = max_bytes
        self.default = Partition(0, DEFAULT)
        self.all = [self.default]
        self.is_divided = False  # Whether there are namespaces.
        self.asked_bytes = 0  # By all the quotas together.
        self._shared_bytes = 0
        self._firsts: list[int] = []  # The first type of each range.
        self._owners: list[Partition] = []
        self._by_name = {DEFAULT: self.default}

    def divide(self, namespaces: Namespaces) -> None:
        """It moves and evicts nothing. Quotas that do not fit are lowered in proportion."""
        declared = namespaces.by_name
        self._by_name = {name: each for name, each in self._by_name.items() if name in declared}
        for each in self.all:
            each.name, each.quota = each.name if each.name in declared else None, _NO_QUOTA
        for name in declared:
            if name not in self._by_name:
                self._by_name[name] = self._unused(name)
        ranges = sorted([(first, name) for name in declared for first, _ in declared[name].types.ranges])
        self._firsts = [first for first, _ in ranges]
        self._owners = [self._by_name[name] for _, name in ranges]
        self.is_divided = bool(namespaces.declared)

        asked = {name: one.quota.bytes_of(self.max_bytes) for name, one in declared.items() if one.quota}
        self.asked_bytes = sum(asked.values())
        room = self.max_bytes if len(asked) == len(declared) else int(self.max_bytes * (1 - _LEAST_SHARED))
        for name, size in asked.items():
            self.named(name).quota = size if self.asked_bytes <= room else size * room // self.asked_bytes
        self._shared_limit = self.max_bytes - sum([max(0, each.quota) for each in self.all])
        self._shared_bytes = sum([each.bytes for each in self.all if each.quota == _NO_QUOTA])

    def _unused(self, name: str) -> Partition:
        for each in self.all:
            if each.name is None:
                each.name = name
                each.evictions = each.hits = each.misses = each.calls = 0
                return each
        self.all.append(Partition(len(self.all), name))
        return self.all[-1]

    def of_type(self, number: int) -> Partition:
        return self._owners[bisect_right(self._firsts, number) - 1] if self.is_divided else self.default

    def named(self, name: str | None) -> Partition:
        return self._by_name.get(name or DEFAULT, self.default)

    def count(self, partition: Partition, size: int, entries: int) -> None:
        """Counts what has been added, or with negative numbers taken away."""
        partition.bytes += size
        partition.length += entries
        if partition.quota == _NO_QUOTA:
            self._shared_bytes += size

    def limit(self, partition: Partition) -> int:
        return self._shared_limit if partition.quota == _NO_QUOTA else partition.quota

    def used(self, partition: Partition) -> int:
        """What counts against its limit."""
        return self._shared_bytes if partition.quota == _NO_QUOTA else partition.bytes

    def ceiling(self, partition: Partition) -> int:
        """What `used` may be after an insertion. A lowered limit is reached in steps, and not by one."""
        return max(self.limit(partition), self.used(partition))

    def victim(self, partition: Partition) -> Partition | None:
        """The partition that makes room for this one. None if there is nothing to evict."""
        largest = partition if partition.length else None
        if partition.quota == _NO_QUOTA:
            for each in self.all:
                if (
                    each.quota == _NO_QUOTA
                    and each.length
                    and (largest is None or each.bytes > largest.bytes)
                ):
                    largest = each
        return largest

    def over_limit(self) -> Partition | None:
        """One that should evict, because a limit has been lowered."""
        for each in self.all:
            if each.length and self.used(each) > self.limit(each):
                return self.victim(each)
        return None
