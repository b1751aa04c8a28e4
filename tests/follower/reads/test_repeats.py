"""A question that is repeated with no write between is a hit, whatever bound of an entry it passes."""

import pytest

from tao import EdgeAction, EdgeWrite, IntersectQuery, LookupQuery, Order, PageQuery
from tao.model.keys import list_key
from tests.support.lab import until

LONG = 3000
NEVER_WHOLE = {"max_prefix": 20}


def put(to_id, data=None, from_id=1, **details):
    return EdgeWrite(EdgeAction.PUT, 1, from_id, to_id, data, time=to_id + 1, rank=to_id % 7, **details)


async def ask(node, queries, **options):
    return (await node.client.read_batch(queries, **options)).results


QUESTIONS = {
    "many ids": [LookupQuery(1, 1, list(range(0, 6000, 20)))],
    "many lookups": [LookupQuery(1, 1, [to_id]) for to_id in range(1, 1200, 2)],
    "many pages": [PageQuery(1, 1, limit, order) for limit in range(30, 40) for order in Order],
    "deep pages": [PageQuery(1, 1, 10, offset=2500), PageQuery(1, 1, 10, high=100)],
    "a long page": [PageQuery(1, 1, 2000)],
    "many hidden edges": [
        PageQuery(1, 1, 200, hidden=True),
        LookupQuery(1, 1, [-1, -2], include_hidden=True),
    ],
    "an intersection": [IntersectQuery(1, 1, 1, 2, 1000)],
    "much data": [LookupQuery(1, 3, [to_id]) for to_id in range(30)] + [PageQuery(1, 3, 4, offset=9)],
}


async def test_each_is_a_hit_when_repeated_and_is_not_after_a_write(lab):
    settings = NEVER_WHOLE | {"max_message": 4 * 2**20}  # Which bounds an entry's data to 1 MiB.
    leader, follower, other = await lab.nodes(3, **settings)
    await leader.client.write_batch([put(to_id) for to_id in range(LONG)])
    await leader.client.write_batch([put(-1 - number, hidden=True) for number in range(200)])
    await leader.client.write_batch([put(to_id, from_id=2) for to_id in range(0, 2000, 4)])
    await leader.client.write_batch([put(to_id, bytes(60_000), from_id=3) for to_id in range(30)])
    for name, queries in QUESTIONS.items():
        for node in (follower, other):
            await node.catch_up(leader)
        first = await ask(follower, queries)
        before = follower.counter("cache_misses"), leader.counter("database_fills")
        assert await ask(follower, queries) == await ask(other, queries) == first, name
        assert (follower.counter("cache_misses"), leader.counter("database_fills")) == before, name

        changes = [put(to_id, name.encode(), from_id) for to_id in (20, 100, 499, 1996) for from_id in (1, 2)]
        await follower.client.write_batch([*changes, put(-1, name.encode(), hidden=True), put(20, b"x", 3)])
        assert await ask(follower, queries) == await ask(leader, queries, strong=True), name


@pytest.mark.parametrize("remedy", ["invalid", "forget", "drop"])
async def test_an_answer_goes_with_its_list_after_an_edit_by_hand(lab, remedy):
    node = await lab.node(**NEVER_WHOLE)
    await node.client.write_batch([put(to_id) for to_id in range(LONG)])
    deep = [PageQuery(1, 1, 1, Order.OLDEST_FIRST)]
    await ask(node, deep)
    lab.rows("UPDATE tao_edge SET data = x'07' WHERE to_id = 0")
    assert (await ask(node, deep))[0].edges[0].data == b""
    if remedy == "invalid":
        await node.client.invalid(1, 1)
    elif remedy == "forget":
        node.cache.forget(list_key(1, 1))
    else:
        node.cache.entries.distrust(0, 16383, True)
    assert await node.client.get_assoc_count(1, 1) == LONG
    assert (await ask(node, deep))[0].edges[0].data == b"\7"


async def test_a_full_cache_keeps_an_answer_that_comes_twice(lab):
    node = await lab.node(cache_size=100_000, **NEVER_WHOLE)
    await node.client.write_batch([put(to_id) for to_id in range(LONG)])
    await node.client.multi_get_count(2, range(3000))
    misses = []
    for _ in range(3):
        await ask(node, [PageQuery(1, 1, 500, offset=100)])
        misses.append(node.counter("cache_misses"))
    assert misses[0] < misses[1] == misses[2]


@pytest.mark.parametrize("length", [LONG, 6000])
async def test_a_list_is_kept_whole_while_that_is_cheaper_than_its_lookups(lab, length):
    leader, follower = await lab.nodes(2)
    await leader.client.write_batch([put(to_id) for to_id in range(length)])

    async def ask_about(start):
        friends = range(start, 2 * length, length // 150)
        assert await follower.client.filter_assoc(1, 1, friends) == {id_ for id_ in friends if id_ < length}

    def cached():
        return follower.cache.peek(list_key(1, 1)).prefix

    await ask_about(0)
    assert cached() < 1000
    for start in range(1, 6):
        await ask_about(start)
    await until(lambda: cached() == length)
    before = leader.counter("database_fills")
    await follower.client.put_assoc(1, 1, -1)
    await ask_about(7)
    assert cached() == length + 1 and leader.counter("database_fills") == before
    for number in range(200):
        await follower.client.set_assoc_rank(1, 1, 0, number + 1)
    assert cached() == 1000
