"""Has one client's transactions take turns, where they would only make each other fail.

A commit that fails costs the nodes as much as one that succeeds, and the winner is the first to try again. So
a transaction first checks whether an earlier one of this client is about to change what it has read. If so,
the later transaction sends nothing, waits for the earlier to end, and runs again. This only saves work: the
commit's checks alone make a transaction safe, so a wait may be cut short.
"""

from collections.abc import Callable, Hashable
from threading import RLock


class Contender:
    """One transaction, from its first commit to its end. `wake` is called when its turn comes."""

    def __init__(self, wake: Callable[[], object]) -> None:
        self.wake = wake
        self.reads: set[Hashable] = set()
        self.writes: set[Hashable] = set()
        self.has_lost = False  # It has had to start again, so later transactions avoid changing what it read.

    def must_follow(self, earlier: "Contender") -> bool:
        if not self.reads.isdisjoint(earlier.writes):
            return True
        return earlier.has_lost and not self.writes.isdisjoint(earlier.reads)


class Contenders:
    def __init__(self) -> None:
        self._is_waiting: dict[Contender, bool] = {}  # In the order in which they came.
        self._lock = RLock()

    def join(self, contender: Contender) -> int:
        """Returns the number of earlier contenders if this one must wait for any of them, and otherwise 0."""
        with self._lock:
            is_waiting = self._is_waiting[contender] = any(map(contender.must_follow, self._is_waiting))
            return len(self._is_waiting) - 1 if is_waiting else 0

    def leave(self, contender: Contender) -> None:
        with self._lock:
            if self._is_waiting.pop(contender, None) is None:
                return
            earlier: list[Contender] = []
            for each, is_waiting in list(self._is_waiting.items()):
                if is_waiting and not any(map(each.must_follow, earlier)):
                    self._is_waiting[each] = False
                    each.wake()
                earlier.append(each)
