"""When batches start, what goes into them, and what becomes of items that run out of time."""

import asyncio
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter
from random import Random
from time import monotonic

from tao.concurrency.batching import Batcher, BatchLimits
from tests.follower.server.serving import on_both_loops, until

NEVER_S = 3600


@dataclass
class Item:
    name: object
    weight: int = 1
    deadline: float = inf
    slots: set = field(default_factory=set)


class Held:
    """A batcher whose batches run until the test ends them."""

    def __init__(self, *limits):
        self.started, self.expired, self._running = [], {}, {}
        self.batcher = Batcher(BatchLimits(*limits), self._handle, self._expire, attrgetter("slots"))

    async def add(self, names, **options):
        for name in names:
            self.batcher.add(Item(name, **options))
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
async def test_an_item_waits_for_its_slots_and_lets_others_pass():
    held = Held(4, 10)
    for name, slots in (("a", {1}), ("b", {1, 2}), ("c", {2}), ("d", {3})):
        await held.add(name, slots=slots)
    await until(lambda: held.started == ["a", "d"])
    await held.end("a")
    assert held.started == ["a", "d", "bc"]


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
    await held.add("abc", slots={1})
    waiting = asyncio.ensure_future(held.batcher.finish_running(NEVER_S))
    await asyncio.sleep(0)
    await held.end("ab", KeyError())
    assert (held.expired, held.started) == ({"a": True, "b": True}, ["ab", "c"])
    assert await waiting


@on_both_loops
async def test_every_item_is_handled_once_within_the_limits_and_in_its_slots_order():
    seeded, running, handled = Random(0), [], []

    async def handle(batch):
        slots = set().union(*(item.slots for item in batch))
        assert len(running) < 3 and all(slots.isdisjoint(each) for each in running)
        assert len(batch) == 1 or sum(item.weight for item in batch) <= 8
        running.append(slots)
        for _ in range(seeded.randrange(8)):
            await asyncio.sleep(0)
        running.remove(slots)
        handled.extend(batch)

    crashed = []
    batcher = Batcher(BatchLimits(3, 8), handle, lambda *args: crashed.append(args), attrgetter("slots"))
    for number in range(500):
        batcher.add(Item(number, seeded.choice([1, 1, 3, 20]), slots=set(seeded.sample(range(20), 2))))
        if seeded.random() < 0.5:
            await asyncio.sleep(0)
    await until(lambda: len(handled) == 500 or crashed)
    assert not crashed and batcher.queued == 0
    for slot in range(20):
        names = [item.name for item in handled if slot in item.slots]
        assert names == sorted(set(names))
