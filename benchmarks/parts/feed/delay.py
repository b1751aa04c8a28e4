"""The time from a write's reply until a waiting reader has the change, over that until a cache has it.

One AsyncClient writes through a follower, 200 times a second. Another calls a second follower of that shard.
On one side it waits in `watch_page`, and on the other it repeats a cached `is_assoc` until that is true.
"""

import asyncio
from itertools import count
from time import perf_counter

import tao
from benchmarks.figures import Findings, Round, alternate, middle, ratios
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import TIMEOUT_S, require
from benchmarks.systems.servers import ASSOC_TYPE, Lab, follower_of
from tao.model.slots import id_in_slot

TARGET = 2
_INTERVAL_S = 0.005


def measure(lab: Lab, grid: Side, findings: Findings) -> None:
    writes, numbers = lab.sized(600, least=5), count(1)

    async def play(is_watching: bool) -> Round:
        options = {"discover": False, "timeout_s": TIMEOUT_S}
        async with (
            tao.AsyncClient(grid.followers[0].address, **options) as writer,
            tao.AsyncClient(watched.address, **options) as reader,
        ):
            cursor, delays = (await reader.watch_page([ASSOC_TYPE])).cursor, []
            for _ in range(writes):
                from_id = id_in_slot(0, next(numbers))
                await reader.list_assoc(ASSOC_TYPE, from_id, 0, 1)  # The list is cached from here on.
                if is_watching:
                    waiting = asyncio.create_task(
                        reader.watch_page([ASSOC_TYPE], after=cursor, wait_s=TIMEOUT_S)
                    )
                await asyncio.sleep(_INTERVAL_S)
                await writer.add_assoc(ASSOC_TYPE, from_id, 1)
                replied_at = perf_counter()
                if is_watching:
                    page = await waiting
                else:
                    while not await reader.is_assoc(ASSOC_TYPE, from_id, 1):
                        pass
                delays.append(perf_counter() - replied_at)
                if is_watching:
                    cursor = page.cursor
                    require("the change", [each.edge.from_id for each in page.items], [from_id])
        delays.sort()
        return {"p50_us": 1e6 * delays[writes // 2], "p99_us": 1e6 * delays[writes * 99 // 100]}

    with follower_of(grid.leaders[0]) as watched:
        rounds = {}
        # A node goes on pulling for a while after its last reader, so the cache's side comes first.
        for side, is_watching in (("A follower's cache", False), ("A waiting reader", True)):
            rounds |= alternate(
                {side: lambda is_watching=is_watching: asyncio.run(play(is_watching))}, lab.rounds
            )
    findings.at_most(
        "p99 from a write's reply to a waiting reader, over that to a follower's cache",
        ratios(rounds["A waiting reader"], rounds["A follower's cache"], "p99_us"),
        TARGET,
    )
    findings.table(
        ["From a write's reply to", "p50, µs", "p99, µs"],
        [[side, middle(each, "p50_us"), middle(each, "p99_us")] for side, each in rounds.items()],
    )
