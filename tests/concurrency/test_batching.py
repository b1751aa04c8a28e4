"""When batches start, what goes into them, and what becomes of items that run out of time."""

import asyncio
from math import inf
from time import monotonic

import pytest

from tao.concurrency.batching import Batcher, BatchLimits, Item, TaskBatcher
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


class Lingering(Batcher):
    """Each letter is a caller, and "!" is an item that must not linger."""

    def __init__(self, monkeypatch, linger_s):
        super().__init__(BatchLimits(1, 100, NEVER_S, 100, linger_s))
        self.started, self._batch, self.now = [], None, 0
        monkeypatch.setattr("tao.concurrency.batching.monotonic", lambda: self.now)

    def caller_of(self, item):
        return None if item.name == "!" else item.name

    def start(self, batch):
        self.started.append("".join(item.name for item in batch.items))
        self._batch = batch

    async def send(self, names):
        """Returns whether they have started."""
        before = len(self.started)
        for name in names:
            self.add(Named(name))
        for _ in range(10):
            await asyncio.sleep(0)
        return len(self.started) > before

    def finish(self):
        self.now += 1
        self.end(self._batch)


@on_both_loops
async def test_a_batch_waits_for_the_callers_of_the_last_but_not_for_a_lone_one(monkeypatch):
    batcher = Lingering(monkeypatch, NEVER_S)
    for names in ("a", "aaa", "a"):
        assert await batcher.send(names)
        batcher.finish()
    assert await batcher.send("ab") and not await batcher.send("c")
    batcher.finish()
    assert not await batcher.send("b") and await batcher.send("a")
    assert batcher.started[-1] == "cba"
    batcher.finish()
    assert not await batcher.send("a") and await batcher.send("!")


@pytest.mark.parametrize(("linger_s", "wait_s"), [(0.5, 0.5), (NEVER_S, 2)])
@on_both_loops
async def test_a_wait_for_callers_is_no_longer_than_its_limit_or_two_batches(monkeypatch, linger_s, wait_s):
    batcher = Lingering(monkeypatch, linger_s)
    await batcher.send("ab")
    batcher.finish()
    batcher.now += wait_s - 0.25
    assert not await batcher.send("a")
    batcher.now += 0.25
    await until(lambda: batcher.started == ["ab", "a"])


@on_both_loops
async def test_callers_that_do_not_come_back_are_seldom_waited_for(monkeypatch):
    batcher, waits = Lingering(monkeypatch, 0.5), 0
    for _ in range(40):
        await batcher.send("ab")
        batcher.finish()
        waits += not await batcher.send("a")
        batcher.now += 1
        await until(lambda: batcher.started[-1] == "a")
        batcher.finish()
    assert waits == 3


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
