"""When batches start, what goes into them, and what becomes of items that run out of time."""

import asyncio
from math import inf
from time import monotonic

from tao.concurrency.batching import BatchLimits, Item, TaskBatcher
from tests.follower.server.serving import on_both_loops, until

NEVER_S = 3600


class Named(Item):
    def __init__(self, name, weight=1, deadline=inf):
        super().__init__(weight, deadline)
        self.name = name


class Held:
    """A batcher whose batches run until the test ends them."""

    def __init__(self, *limits):
        self.started, self.expired, self._running = [], {}, {}
        self.batcher = TaskBatcher(BatchLimits(*limits), self._handle, self._expire)

    async def add(self, names, **options):
        for name in names:
            self.batcher.add(Named(name, **options))
        await self._settle()

    async def end(self, names, error=None):
        running = self._running.pop(names)
        running.set_exception(error) if error else running.set_result(None)
        await self._settle()

    async def _settle(self):
        for _ in range(10):
            await asyncio.sleep(0)

    async def _handle(self, batch):
        self.started.append(names := "".join(item.name for item in batch))
        self._running[names] = asyncio.Future()
        await self._running[names]

    def _expire(self, item, has_started):
        self.expired.setdefault(item.name, has_started)


@on_both_loops
async def test_a_lone_item_starts_at_once_and_later_ones_gather_until_they_weigh_as_much():
    held = Held(3, 4, NEVER_S)
    await held.add("abc")
    await held.add("de")
    assert held.started == ["abc"]
    await held.add("f")
    await held.add("ghijklm")
    assert held.started == ["abc", "def", "ghij"] and held.batcher.queued == 3
    for names in ("abc", "def", "ghij"):
        await held.end(names)
    assert held.started[3:] == ["klm"]


@on_both_loops
async def test_a_slow_batch_holds_up_others_only_while_they_gather():
    held = Held(2, 10, 0.002, 10)
    await held.add("a")
    await held.add("b")
    await until(lambda: held.started == ["a", "b"])


@on_both_loops
async def test_an_item_expires_at_its_deadline_and_is_told_whether_it_had_started():
    held = Held(1, 10)
    await held.add("a", deadline=monotonic() + 0.01)
    await held.add("b", deadline=monotonic() + 0.01)
    await held.add("c")
    await until(lambda: len(held.expired) == 2)
    await held.end("a")
    assert (held.expired, held.started) == ({"a": True, "b": False}, ["a", "c"])


@on_both_loops
async def test_a_backlog_sheds_what_has_too_little_time_left():
    held = Held(1, 2)
    held.batcher.margin_s = 2 * NEVER_S
    await held.add("abcdef", deadline=monotonic() + NEVER_S)
    await held.end("ab")
    assert (held.expired, held.started) == ({"c": False, "d": False}, ["ab", "ef"])


@on_both_loops
async def test_a_crash_ends_its_own_batch_alone():
    held = Held(1, 2)
    await held.add("abc")
    waiting = asyncio.ensure_future(held.batcher.finish_running(NEVER_S))
    await asyncio.sleep(0)
    await held.end("ab", KeyError())
    assert (held.expired, held.started) == ({"a": True, "b": True}, ["ab", "c"])
    assert await waiting
