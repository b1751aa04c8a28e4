"""Handling items in batches: those that wait at the same time are handled together.

- With nothing under way, a batch starts in the next turn of the event loop. So a lone item never waits.
- Otherwise items gather until a batch ends, until they weigh as much as those running, or for `gather_s`.
  So under steady load about two batches run at once, and a slow batch delays no other for long.
- Items that share a slot are never under way in different batches, and keep their order.
- Every item ends by its deadline: it is handled, or it expires.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Set
from math import inf
from time import monotonic
from typing import Generic, NamedTuple, Protocol, TypeVar

from tao.concurrency.background import Signal, Tasks

log = logging.getLogger(__name__)

# Deadlines are looked at this often, which is cheaper than a timer for each item.
TICK_S = 0.02
_TIMER_PRECISION_S = 0.001


class Item(Protocol):
    weight: int
    deadline: float


T = TypeVar("T", bound=Item)


class BatchLimits(NamedTuple):
    max_running: int
    max_weight: int  # A heavier item is a batch of its own.
    gather_s: float = 0.0
    min_weight: int = 1  # Of a batch that starts beside another before `gather_s` has passed.


class Batcher(Generic[T]):
    def __init__(
        self,
        limits: BatchLimits,
        handle: Callable[[list[T]], Awaitable[None]],
        expire: Callable[[T, bool], None],
        slots_of: Callable[[T], Set[int]] | None = None,
    ) -> None:
        """`expire` is told whether the item's batch has started. It may be called for one that has ended."""
        self.queued = 0  # In weight.
        self.margin_s = 0.0  # While there is a backlog, an item with less time left than this expires.
        self._max_running, self._max_weight, self._gather_s, self._min_weight = limits
        self._handle = handle
        self._expire = expire
        self._slots_of = slots_of
        self._queue: deque[T] = deque()
        self._waiting_since = 0.0
        self._running: dict[int, list[T]] = {}  # By number, oldest first.
        self._running_weight = self._numbered = 0
        self._busy_slots: set[int] = set()
        self._is_starting = False
        self._is_blocked = False  # At the last look, each item that is left had a busy slot.
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._next_tick_at = 0.0
        self._ended = Signal()
        self._tasks = Tasks()

    def add(self, item: T) -> None:
        if not self._queue:
            self._waiting_since = monotonic()
        self._queue.append(item)
        self.queued += item.weight
        if not self._is_starting:
            self._schedule()

    async def finish_running(self, timeout_s: float) -> bool:
        """Waits for the batches that have started."""
        last = self._numbered
        return await self._ended.until(lambda: next(iter(self._running), inf) > last, timeout_s)

    def _is_due(self) -> bool:
        if not self._queue or self._is_blocked or len(self._running) >= self._max_running:
            return False
        return (
            not self._running
            or self.queued >= min(self._max_weight, max(self._min_weight, self._running_weight))
            or monotonic() - self._waiting_since >= self._gather_s
        )

    def _schedule(self) -> None:
        if not self._is_starting and self._is_due():
            self._is_starting = True
            self._tasks.spawn(self._work())
        elif self._queue and len(self._running) < self._max_running:
            self._wake_within(min(self._gather_s, TICK_S))
        elif self._timer is None and self._running:
            self._wake_within(TICK_S)

    async def _work(self) -> None:
        self._is_starting = False
        while self._is_due():
            queued, slots = self.queued, set[int]()
            batch = self._take() if self._slots_of is None else self._take_free(self._slots_of, slots)
            if not batch:
                break
            weight, number = queued - self.queued, self._numbered + 1
            self._numbered, self._running[number] = number, batch
            self._running_weight += weight
            self._busy_slots |= slots
            self._schedule()
            try:
                await self._handle(batch)
            except Exception:
                log.exception("a batch crashed")
                for item in batch:
                    self._expire(item, True)
            finally:
                del self._running[number]
                self._running_weight -= weight
                self._busy_slots -= slots
                self._is_blocked = False
                self._ended.notify()
            if self.queued > self._max_weight:
                self._expire_first_in_line()
        self._schedule()

    def _take(self) -> list[T]:
        queue, weight = self._queue, 0
        batch: list[T] = []
        while queue and (not batch or weight + queue[0].weight <= self._max_weight):
            batch.append(item := queue.popleft())
            weight += item.weight
        self.queued -= weight
        return batch

    def _take_free(self, slots_of: Callable[[T], Set[int]], taken: set[int]) -> list[T]:
        """Passes over an item with a busy slot, and over later ones that share a slot with it."""
        queue, weight = self._queue, 0
        batch: list[T] = []
        passed: list[T] = []
        barred: set[int] = set()
        while queue and (not batch or weight + queue[0].weight <= self._max_weight):
            slots = slots_of(item := queue.popleft())
            if slots.isdisjoint(self._busy_slots) and slots.isdisjoint(barred):
                batch.append(item)
                weight += item.weight
                taken |= slots
            else:
                passed.append(item)
                barred |= slots
        self._is_blocked = bool(passed) and not queue
        queue.extendleft(reversed(passed))
        self.queued -= weight
        return batch

    def _wake_within(self, delay_s: float) -> None:
        at = monotonic() + delay_s
        if at < self._timer_at - _TIMER_PRECISION_S:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = at
            self._timer = asyncio.get_running_loop().call_later(max(delay_s, _TIMER_PRECISION_S), self._wake)

    def _wake(self) -> None:
        self._timer, self._timer_at, self._is_blocked = None, inf, False
        if (now := monotonic()) >= self._next_tick_at:
            self._next_tick_at = now + TICK_S / 2
            self._expire_all(now)
        self._schedule()

    def _expire_first_in_line(self) -> None:
        queue, needed_until = self._queue, monotonic() + self.margin_s
        while self.queued > self._max_weight and queue[0].deadline <= needed_until:
            self.queued -= queue[0].weight
            self._expire(queue.popleft(), False)

    def _expire_all(self, now: float) -> None:
        if late := [item for item in self._queue if item.deadline <= now]:
            self._queue = deque(item for item in self._queue if item.deadline > now)
            for item in late:
                self.queued -= item.weight
                self._expire(item, False)
        for batch in self._running.values():
            for item in batch:
                if item.deadline <= now:
                    self._expire(item, True)
