"""Spaces out the pages of readers that are caught up, while they are many and writes are heavy.

A page's fixed cost to a node equals that of a few hundred changes. Without pauses, each reader would take a
page for every transaction. A lone reader, and any number of readers under light writes, are never held back.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_HEAVY_CHANGES_PER_S = 1000
_PAUSE_PER_READER_S = 0.025
_MAX_PAUSE_S = 0.1
_WINDOW_S = 0.05


class FeedPace:
    def __init__(self) -> None:
        self._readers = self._most_readers = self._changes = 0
        self._window_began = monotonic()
        self._pause_s = 0.0

    @contextmanager
    def reader(self) -> Iterator[None]:
        self._readers += 1
        self._most_readers = max(self._most_readers, self._readers)
        try:
            yield
        finally:
            self._readers -= 1

    def count_changes(self, count: int) -> None:
        self._changes += count

    def pause_s(self) -> float:
        """How long to let changes gather, going by the last window's writes and readers."""
        if (passed_s := monotonic() - self._window_began) > _WINDOW_S + self._pause_s:
            others = self._most_readers - 1 if self._changes > _HEAVY_CHANGES_PER_S * passed_s else 0
            self._pause_s = min(_MAX_PAUSE_S, max(0, others) * _PAUSE_PER_READER_S)
            self._window_began += passed_s
            self._most_readers, self._changes = self._readers, 0
        return self._pause_s
