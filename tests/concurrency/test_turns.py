"""Jobs that share a key run one at a time, in the order of their arrival."""

import asyncio
from time import monotonic

import pytest

from tao.concurrency.background import Turns
from tests.follower.server.serving import on_both_loops, until


class Jobs:
    """Each job that gets its turn runs until the test ends it."""

    def __init__(self):
        self.turns, self.running, self.ends = Turns(), [], {}

    def start(self, name, keys, within_s=3600):
        async def job():
            async with self.turns.take(keys, monotonic() + within_s) as has_turn:
                if has_turn:
                    self.running.append(name)
                    await self.ends[name].wait()
                    self.running.remove(name)
                return has_turn

        self.ends[name] = asyncio.Event()
        return asyncio.create_task(job())


@on_both_loops
async def test_no_job_passes_an_earlier_one_with_which_it_shares_a_key():
    jobs = Jobs()
    tasks = [jobs.start(*each) for each in (("1", "a"), ("2", "ab"), ("3", "b"), ("4", "c"))]
    for running, ending in (("14", "1"), ("42", "2"), ("43", "3"), ("4", "4")):
        await until(lambda running=running: jobs.running == list(running))
        jobs.ends[ending].set()
    assert all(await asyncio.gather(*tasks)) and not jobs.turns._last


@pytest.mark.parametrize("way", ["deadline", "cancelled"])
@on_both_loops
async def test_a_job_that_gives_up_lets_no_later_one_start_early(way):
    jobs = Jobs()
    first, second = jobs.start("1", "a"), jobs.start("2", "a", 0 if way == "deadline" else 3600)
    third = jobs.start("3", "a")
    await until(lambda: jobs.running)
    if way == "cancelled":
        second.cancel()
    await asyncio.wait([second])
    assert second.cancelled() or second.result() is False
    for _ in range(10):
        await asyncio.sleep(0)
    assert jobs.running == ["1"]
    for end in jobs.ends.values():
        end.set()
    assert await first and await third and not jobs.turns._last
