"""The questions that can be put to one key: how an entry answers each, and what to fetch when it cannot.

`exact()` is a fetch whose result always answers. `wider(entry)` is one that may, and that would
answer other questions too; it is tried first.
"""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol, TypeVar

from tao.cache import packed
from tao.cache.entry import Bounds
from tao.cache.lists import ListEntry, PageResult
from tao.cache.objects import ObjectEntry
from tao.cache.packed import Row
from tao.wire.messages import Order
from tao.wire.peer_messages import Fetch, Page

Answer = TypeVar("Answer", covariant=True)

# A request's misses are fetched in waves of this much weight, which bounds the bytes on their way.
WAVE_WEIGHT = 1024
_MEDIUM = 16
_HEAVY = 256


class Question(Protocol[Answer]):
    key: bytes

    @property
    def weight(self) -> int: ...

    def answer(self, entry: Any) -> Answer | None: ...

    def wider(self, entry: Any | None, bounds: Bounds) -> Fetch | None: ...

    def exact(self) -> Fetch: ...


@dataclass(slots=True)
class CountQuestion:
    key: bytes
    weight = 1

    def answer(self, entry: ListEntry) -> int:
        return entry.count

    def wider(self, entry: ListEntry | None, bounds: Bounds) -> None:
        return None

    def exact(self) -> Fetch:
        return Fetch(self.key)


@dataclass(slots=True)
class ObjectQuestion:
    key: bytes
    weight = _MEDIUM

    def answer(self, entry: ObjectEntry) -> ObjectEntry:
        return entry

    def wider(self, entry: ObjectEntry | None, bounds: Bounds) -> None:
        return None

    def exact(self) -> Fetch:
        return Fetch(self.key)


@dataclass(slots=True)
class LookupQuestion:
    """The edges to some distinct ids, in list order."""

    key: bytes
    to_ids: list[int]
    with_data: bool = False
    hidden_too: bool = False
    high: int | None = None
    low: int | None = None
    # None of these edges can be older, so a prefix that reaches back past it answers for them all.
    oldest: int | None = None

    @property
    def weight(self) -> int:
        return min(_HEAVY, _MEDIUM + len(self.to_ids) * self.with_data)

    def answer(self, entry: ListEntry) -> list[Row] | None:
        reach = self.low if self.oldest is None else self.oldest
        rows = entry.lookup(self.to_ids, hidden_too=self.hidden_too, with_data=self.with_data, low=reach)
        if not rows:
            return rows
        high, low = self.high, self.low
        rows = [
            row for row in rows if (high is None or row.time <= high) and (low is None or row.time >= low)
        ]
        return sorted(rows, key=attrgetter("place"), reverse=True)

    def wider(self, entry: ListEntry | None, bounds: Bounds) -> Fetch | None:
        """A complete list answers for any id, so one that fits is fetched whole once it is in demand."""
        if self.hidden_too:
            return None
        if entry is None:
            return Fetch(self.key, prefix=bounds.min_fill)
        if entry.complete:
            return None
        asked_for = len(self.to_ids) + len(entry.points or ())
        if entry.count <= min(bounds.max_prefix, bounds.min_fill * asked_for):
            return Fetch(self.key, prefix=min(bounds.max_prefix, entry.count + bounds.min_fill))
        if self.oldest is not None and packed.length(entry.prefix) <= bounds.max_prefix // 2:
            return Fetch(self.key, prefix=bounds.max_prefix)
        if self.low is not None and not entry.prefix.to_ids:
            return Fetch(self.key, prefix=bounds.min_fill)
        return None

    def exact(self) -> Fetch:
        return Fetch(self.key, to_ids=self.to_ids, with_data=self.with_data)


@dataclass(slots=True)
class PageQuestion:
    key: bytes
    page: Page

    @property
    def weight(self) -> int:
        return min(_HEAVY, _MEDIUM + self.page.limit // (1 if self.page.with_data else 64))

    def answer(self, entry: ListEntry) -> PageResult | None:
        return entry.page(self.page)

    def wider(self, entry: ListEntry | None, bounds: Bounds) -> Fetch | None:
        page = self.page
        if page.hidden or (entry is not None and entry.page_of_prefix(page) is not None):
            return None  # Only large data is missing.
        known = 0 if entry is None else packed.length(entry.prefix)
        if page.order != Order.NEWEST_FIRST:
            wanted = bounds.min_fill if entry is None else entry.count
        elif page.after is None and page.high is None and page.low is None:
            wanted = page.offset + page.limit
        else:
            wanted = known + 1  # Where the page starts and ends is not known: grow by steps.
        if entry is not None:
            wanted = min(wanted, entry.count)
        if wanted > bounds.max_prefix:
            # The list may well be short, whatever was asked for.
            return Fetch(self.key, prefix=bounds.min_fill) if entry is None else None
        return Fetch(self.key, prefix=min(bounds.max_prefix, max(wanted, bounds.min_fill, 2 * known)))

    def exact(self) -> Fetch:
        return Fetch(self.key, page=self.page)
