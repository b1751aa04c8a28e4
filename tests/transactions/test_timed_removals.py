"""Events that come late, or twice, give the same graph."""

import asyncio
from itertools import permutations

from tao import EdgeAction, EdgeWrite
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES

A, B, C, D = ids_in_quarters(5)


def event(assoc_type, from_id, to_id, time):
    """A negative time stands for a removal."""
    action, data = (EdgeAction.PUT, b"%d" % time) if time > 0 else (EdgeAction.REMOVE, None)
    return EdgeWrite(action, assoc_type, from_id, to_id, data, abs(time), keep_newer=True)


async def test_every_order_of_events_gives_one_graph(two_by_two):
    graph = (await two_by_two()).graph
    cases = [(order, None) for order in permutations([3, 5, -5, -2])]
    cases += [(order, 6) for order in permutations([3, 6, -5, 3])]

    async def play(to_id, times):
        writes = [event(FOLLOWS, A, to_id, t) if t % 2 else event(FOLLOWED_BY, to_id, A, t) for t in times]
        for some in [[each] for each in writes] if to_id % 3 else [writes]:
            await graph.write_batch([*some, event(LIKES, D, to_id, 1)], atomic=to_id % 2 == 0)
        edges = await graph.get_edge(FOLLOWS, A, to_id), await graph.get_edge(FOLLOWED_BY, to_id, A)
        return [each and each.time for each in edges]

    found = await asyncio.gather(*[play(to_id, times) for to_id, (times, _) in enumerate(cases)])
    assert found == [[time, time] for _, time in cases]


async def test_a_removal_outlives_its_leader_but_not_its_week(two_by_two):
    grid = await two_by_two()
    assert not await grid.graph.delete_assoc(LIKES, A, 1, time=5, keep_newer=True)
    await grid.fail_over(0)
    assert not (await grid.graph.put_assoc(LIKES, A, 1, time=5, keep_newer=True)).applied
    grid.rows("UPDATE tao_removal SET expires_ms = expires_ms - 7 * 86400000 - 1")
    assert (await grid.graph.put_assoc(LIKES, A, 1, time=5, keep_newer=True)).applied
    await until(lambda: not grid.rows("SELECT slot FROM tao_removal"))


async def test_a_late_event_leaves_an_edge_with_large_data_alone(two_by_two):
    graph, data = (await two_by_two()).graph, bytes(1000)
    await graph.put_assoc(FOLLOWS, A, D, data, time=9)
    for time in (-5, 7):
        reply = await graph.write_batch([event(FOLLOWS, A, D, time), event(LIKES, B, 1, 1)], atomic=True)
        assert not reply.edges[0].applied and await graph.get_assoc_data(FOLLOWED_BY, D, A) == data
