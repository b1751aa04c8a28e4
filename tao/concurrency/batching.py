"""Handling items in batches: those that wait at the same time are handled together.

- With nothing under way, a batch starts in the next turn of the event loop. So a lone caller never waits.
- Otherwise items gather until a batch ends, until they weigh as much as the running batches, or for
  `gather_s`. So under steady load about two batches run at once, and a slow batch delays no other for long.
- With `linger_s`, after a batch that served a few callers, the next batch waits a moment for those callers to
  come back. Otherwise callers that each wait for an answer split into two groups, and pay for twice as many
  batches.
- Every item ends by its deadline: it is handled, or it expires. One timer serves all of them.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from math import inf
from time import monotonic
from typing import Any, NamedTuple

from tao.concurrency.background import TICK_S, Signal, Tasks

log = logging.getLogger(__name__)

LINGER_S = 0.004  # For writes, each batch of which costs a commit.

_TIMER_PRECISION_S = 0.001
# A batch of more items than this already shares its fixed cost well.
_MAX_LINGERING_ITEMS = 16
_MAX_MISSES = 9


class BatchLimits(NamedTuple):
    max_running: int
    max_weight: int  # A heavier item is a batch of its own.
    gather_s: float = 0.0
    min_weight: int = 1  # The least weight of a batch that starts beside another, before `gather_s` is up.
    linger_s: float = 0.0  # A wait is also limited to twice the time that the last batch took.


class Item:
    def __init__(self, weight: int, deadline: float) -> None:
        self.weight = weight
        self.deadline = deadline


class Batch:
    def __init__(self, items: list[Any], weight: int, number: int) -> None:
        self.items = items
        self.weight = weight
        self.number = number
        self.began = 0.0  # Set only if the batcher lingers.


class Batcher:
    """A subclass supplies `start` and `expire`. Neither is ever called from inside `add`."""

    def __init__(self, limits: BatchLimits) -> None:
        self.queued = 0  # In weight.
        self.margin_s = 0.0  # While there is a backlog, an item with less time left than this expires.
        self._max_running, self._max_weight, self._gather_s, self._min_weight, self._linger_s = limits
        self._expected = 0  # The next batch waits for this many items, until `_linger_until`.
        self._linger_until = 0.0
        self._has_lingered = False
        self._misses = 0  # Rises with each wait in vain, and falls more slowly with each wait that pays.
        self._waits_to_skip = 0
        self._queue: deque[Any] = deque()
        self._waiting_since = 0.0
        self._running: dict[int, Batch] = {}  # By number, oldest first.
        self._running_weight = self._numbered = 0
        self._is_starting = False
        self._is_blocked = False  # At the last look, `take` could use none of the items that are left.
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._next_tick_at = 0.0
        self._ended = Signal()
        self._watchers = 0

    def start(self, batch: Batch) -> None:
        """Begins to handle the batch. The subclass must call `end` when that is over."""
        raise NotImplementedError

    def expire(self, item: Any, has_started: bool) -> None:
        """Gives up on an item. This may be called twice, or for an item that has been handled."""
        raise NotImplementedError

    def caller_of(self, item: Any) -> object:
        """Who waits for the item, and may then send another. None if the item must never linger."""
        return None

    def take(self) -> list[Any]:
        """Removes the next batch's items from the queue."""
        queue, weight = self._queue, 0
        items: list[Any] = []
        while queue:
            item = queue[0]
            if items and weight + item.weight > self._max_weight:
                break
            items.append(queue.popleft())
            weight += item.weight
        return items

    def add(self, item: Item) -> None:
        if not self._queue:
            self._waiting_since = monotonic()
        self._queue.append(item)
        self.queued += item.weight
        self._is_blocked = False
        if self._expected and self.caller_of(item) is None:
            self._expected, self._has_lingered = 0, False
        if not self._is_starting:
            self._schedule()

    def end(self, batch: Batch) -> None:
        if self._running.pop(batch.number, None) is None:
            return
        self._running_weight -= batch.weight
        self._is_blocked = False
        if self._watchers:
            self._ended.notify()
        if self.queued > self._max_weight:
            self._expire_first_in_line()
        if self._linger_s and not self._running:
            self._expect_callers(batch)
        self._schedule()

    def abandon(self, batch: Batch) -> None:
        """Ends a batch whose handling raised the current exception."""
        log.exception("a batch crashed")
        self.end(batch)
        for item in batch.items:
            self.expire(item, True)

    async def finish_running(self, timeout_s: float) -> bool:
        """Waits for the batches that have started."""
        last = self._numbered
        self._watchers += 1
        try:
            return await self._ended.until(lambda: next(iter(self._running), inf) > last, timeout_s)
        finally:
            self._watchers -= 1

    def _expect_callers(self, ended: Batch) -> None:
        if not 1 < len(ended.items) + len(self._queue) <= _MAX_LINGERING_ITEMS:
            return
        if self._waits_to_skip:
            self._waits_to_skip -= 1
            return
        callers = set(map(self.caller_of, [*ended.items, *self._queue]))
        if None not in callers:
            now = monotonic()
            self._expected = len(callers)
            self._linger_until = now + min(self._linger_s, 2 * (now - ended.began))

    def _judge_wait(self) -> None:
        """Lingering pays only if most callers nearly always come back in time, unlike random arrivals.

        So after a wait in vain, the next few waits are skipped.
        """
        if 4 * len(self._queue) >= 3 * self._expected:
            self._misses = max(self._misses - 1, 0)
        else:
            self._misses = min(self._misses + 3, _MAX_MISSES)
            self._waits_to_skip = (1 << self._misses) // 8
        self._has_lingered = False

    def _is_lingering(self) -> bool:
        is_short = len(self._queue) < self._expected and self.queued < self._max_weight
        return is_short and monotonic() < self._linger_until

    def _is_due(self) -> bool:
        if not self._queue or self._is_blocked or len(self._running) >= self._max_running:
            return False
        if self._expected and self._is_lingering():
            return False
        return (
            not self._running
            or self.queued >= min(self._max_weight, max(self._min_weight, self._running_weight))
            or self._gather_s == 0
            or monotonic() - self._waiting_since >= self._gather_s
        )

    def _schedule(self) -> None:
        if self._is_starting:
            return
        if self._is_due():
            self._is_starting = True
            self._loop.call_soon(self._start_batch)
        elif self._expected and self._queue and not self._is_blocked:
            self._has_lingered = True
            self._wake_within(min(self._linger_until - monotonic(), TICK_S))
        elif self._queue and not self._is_blocked and len(self._running) < self._max_running:
            self._wake_within(min(self._gather_s, TICK_S))
        elif self._timer is None and (self._running or self._queue):
            self._wake_within(TICK_S)

    def _start_batch(self) -> None:
        items = []
        if self._is_due():
            if self._has_lingered:
                self._judge_wait()
            self._expected, items = 0, self.take()
        self._is_starting = False
        if items:
            self._numbered += 1
            batch = self._running[self._numbered] = Batch(items, 0, self._numbered)
            for item in items:
                batch.weight += item.weight
            if self._linger_s:
                batch.began = monotonic()
            self.queued -= batch.weight
            self._running_weight += batch.weight
            try:
                self.start(batch)
            except Exception:
                self.abandon(batch)
        self._schedule()

    def _wake_within(self, delay_s: float) -> None:
        at = monotonic() + delay_s
        if at < self._timer_at - _TIMER_PRECISION_S:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = at
            self._timer = self._loop.call_later(max(delay_s, _TIMER_PRECISION_S), self._wake)

    def _wake(self) -> None:
        self._timer, self._timer_at = None, inf
        now = monotonic()
        if now >= self._next_tick_at:
            self._next_tick_at = now + TICK_S / 2
            self._expire_all(now)
        self._schedule()

    def _expire_first_in_line(self) -> None:
        needed_until = monotonic() + self.margin_s
        while self.queued > self._max_weight and self._queue[0].deadline <= needed_until:
            item = self._queue.popleft()
            self.queued -= item.weight
            self.expire(item, False)

    def _expire_all(self, now: float) -> None:
        """Lists the late items before it expires any, since expiring an item may add others."""
        waiting, started = [], []
        for item in self._queue:
            if item.deadline <= now:
                waiting.append(item)
                self.queued -= item.weight
        if waiting:
            self._queue = deque([each for each in self._queue if each.deadline > now])
            self._is_blocked = False
        for batch in self._running.values():
            for item in batch.items:
                if item.deadline <= now:
                    started.append(item)
        for item in waiting:
            self.expire(item, False)
        for item in started:
            self.expire(item, True)


class TaskBatcher(Batcher):
    """Handles each batch with a coroutine."""

    def __init__(
        self,
        limits: BatchLimits,
        handle: Callable[[list[Any]], Awaitable[None]],
        expire: Callable[[Any, bool], None],
    ) -> None:
        super().__init__(limits)
        self._handle = handle
        self._expire = expire
        self._tasks = Tasks()

    def start(self, batch: Batch) -> None:
        self._tasks.spawn(self._work(batch))

    def expire(self, item: Any, has_started: bool) -> None:
        self._expire(item, has_started)

    async def _work(self, batch: Batch) -> None:
        try:
            await self._handle(batch.items)
        except Exception:
            self.abandon(batch)
        finally:
            self.end(batch)
