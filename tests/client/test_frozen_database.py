"""Calls that wait for a frozen database do not hold up a default AsyncClient's hits."""

import asyncio
import itertools

import pytest

import tao
from tao.catalog.setup import init_cluster

pytestmark = pytest.mark.slow

MISSES_PER_S = 30


def test_every_hit_succeeds_among_steady_misses(start_mysql, start_node):
    mysql = start_mysql()
    url = mysql.create_database()
    init_cluster(url)
    node = start_node(url)

    async def main():
        async with tao.AsyncClient(node.address) as client:
            await client.add_assoc(1, 1, 7)
            assert await client.list_assoc(1, 1, 0, 9) == [7]
            mysql.freeze()
            hits, misses = [], []
            for from_id in itertools.count(1000):
                misses.append(asyncio.create_task(client.list_assoc(1, from_id, 0, 9)))
                hits.append(asyncio.create_task(client.list_assoc(1, 1, 0, 9)))
                await asyncio.sleep(1 / MISSES_PER_S)
                # By then misses have been through all of their retries, and more wait than a pool holds.
                if len(misses) > 2 * MISSES_PER_S and misses[2 * MISSES_PER_S].done():
                    break
            return [await asyncio.gather(*tasks, return_exceptions=True) for tasks in (hits, misses)]

    try:
        hits, misses = asyncio.run(main())
    finally:
        mysql.thaw()
    assert [hit for hit in hits if hit != [7]] == []
    assert {type(miss) for miss in misses} == {tao.Unavailable}
