"""What may change while a walk waits for its misses, and how much those misses may bring."""

import asyncio

import pytest

from tao import CountQuery, EdgeAction, EdgeWrite, walk
from tests.support.lab import until

FOLLOWS, POSTED = 1, 2


@pytest.mark.parametrize(
    "queries",
    [[walk(1, 2).with_count(POSTED)], [CountQuery(POSTED, 1), CountQuery(POSTED, 2)]],
    ids=["walk", "batch"],
)
async def test_stale_hits_are_degraded_though_the_node_catches_up_before_the_reply(lab, queries):
    leader, follower = await lab.nodes(2)
    await follower.client.get_assoc_count(POSTED, 1)
    follower.cut_off_from.add(leader.address)
    await leader.client.add_assoc(POSTED, 1, 7)
    await until(lambda: follower.follower.degraded)
    follower.fetched.hold()
    reading = asyncio.create_task(follower.client.read_batch(queries))
    await follower.fetched.holding()
    follower.cut_off_from.clear()
    await leader.client.add_assoc(FOLLOWS, 3, 4)
    await follower.settle()
    follower.fetched.release()
    reply = await reading
    first = reply.results[0]
    assert (first.rows[0].counts[POSTED] if first.rows else first.count, reply.degraded) == (0, True)
    assert not (await follower.client.read_batch(queries)).degraded


@pytest.mark.parametrize(("moved", "time"), [(0, 50), (9, -50)], ids=["to the top", "to the end"])
async def test_an_edge_that_moves_past_the_cached_rows_counts_once(lab, moved, time):
    leader, follower = await lab.nodes(2, min_fill=2)
    await leader.client.write_batch([EdgeWrite(EdgeAction.PUT, FOLLOWS, 1, n, time=n) for n in range(10)])
    await follower.catch_up(leader)
    await follower.client.list_assoc(FOLLOWS, 1, 0, 4)
    follower.pulled.hold()
    await leader.client.put_assoc(FOLLOWS, 1, moved, time=time)
    page = await follower.client.query(walk(1).out(FOLLOWS).most_paths(20))
    assert [(row.id, row.paths) for row in page.items] == [(n, 1) for n in range(10)]


async def test_objects_are_fetched_in_small_groups_since_each_may_be_large(lab):
    _, follower = await lab.nodes(2)
    follower.fetched.hold()
    walking = asyncio.create_task(follower.client.query(walk(*range(300)).with_object()))
    await follower.fetched.holding()
    under_way = (await follower.client.node_stats()).counters["fills"]
    follower.fetched.release()
    assert len((await walking).items) == 300 and under_way <= 128
