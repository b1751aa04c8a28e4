"""Races between a follower and its leader, each held at the step where it would leave a cache stale.

A node's own client sends no tickets for writes made through other nodes, so nothing here is put right
by anything but the node itself.
"""

import asyncio

import pytest

from tao import OutcomeUnknown
from tests.support.lab import until

LIST = (1, 7)


def newest(node, **freshness):
    return node.client.list_assoc(*LIST, 0, 100, **freshness)


async def cached(node):
    """The list, which must be a hit."""
    fills = node.counter("fills")
    answer = await newest(node)
    assert node.counter("fills") == fills
    return answer


@pytest.fixture
def pair(lab):
    async def start(**settings):
        leader, follower = await lab.nodes(2, **settings)
        await leader.client.add_assoc(*LIST, 1)
        await follower.catch_up(leader)
        return leader, follower

    return start


async def held_read(follower):
    """A read whose fill the leader has answered, but the follower has not yet heard."""
    follower.fetched.hold(1)
    read = asyncio.create_task(newest(follower))
    await follower.fetched.holding()
    return read


async def test_a_delayed_fill_does_not_overwrite_a_later_write(pair):
    leader, follower = await pair()
    slow = await held_read(follower)
    await leader.client.add_assoc(*LIST, 2)
    await follower.catch_up(leader)

    follower.fetched.release()
    assert await slow in ([1], [2, 1])
    assert await cached(follower) == [2, 1]


@pytest.mark.parametrize("stream", ["prompt", "lagging"])
async def test_a_read_does_not_join_a_fill_begun_before_its_own_write(pair, stream):
    _, follower = await pair()
    slow = await held_read(follower)
    if stream == "lagging":
        follower.pulled.hold()
    await follower.client.add_assoc(*LIST, 2)

    assert await newest(follower) == [2, 1]
    follower.fetched.release()
    await slow
    assert await newest(follower) == [2, 1]


async def test_a_leader_that_dies_between_commit_and_publish_leaves_nobody_stale(lab, pair):
    leader, follower = await pair()
    survivors = [follower, await lab.node()]
    for node in survivors:
        assert await newest(node) == [1]

    def die(_event):
        raise asyncio.CancelledError

    leader.term.stream.add = die
    write = asyncio.create_task(leader.client.add_assoc(*LIST, 2))
    await until(lambda: lab.rows("SELECT 1 FROM tao_edge WHERE to_id = 2"), "the commit")
    await leader.crash()
    with pytest.raises(OutcomeUnknown):
        await write
    for node in survivors:
        assert await cached(node) == [1]

    lab.free_the_lease()
    await until(lambda: any(node.term for node in survivors), "a new leader")
    for node in survivors:  # One now leads, and the other follows it.
        await node.settle()
        assert await newest(node) == [2, 1]


@pytest.mark.parametrize(("missed", "gaps"), [(2, 0), (30, 1)], ids=["within", "beyond"])
async def test_a_follower_returns_after_missing_the_backlog(pair, missed, gaps):
    leader, follower = await pair(stream_backlog=2000)
    assert await newest(follower) == [1]
    gaps_before = follower.counter("stream_gaps")
    follower.pulled.hold()
    await follower.pulled.holding()

    await leader.client.add_assoc(*LIST, 2)
    for other_list in range(100, 100 + missed):
        await leader.client.add_assoc(1, other_list, 1)
    assert await cached(follower) == [1]

    follower.pulled.release()
    await follower.catch_up(leader)
    assert follower.counter("stream_gaps") - gaps_before == gaps
    assert await (newest if gaps else cached)(follower) == [2, 1]


async def test_a_delete_that_finds_nothing_is_seen_through_a_follower_that_lags(pair):
    leader, follower = await pair()
    assert await newest(follower) == [1]
    follower.pulled.hold()
    assert await leader.client.delete_assoc(*LIST, 1)
    assert await cached(follower) == [1]

    assert not await follower.client.delete_assoc(*LIST, 1)
    assert not await follower.client.is_assoc(*LIST, 1)


@pytest.mark.parametrize("backlog", [100_000, 1], ids=["heard late", "never heard"])
async def test_invalid_reaches_a_follower_that_missed_it(lab, pair, backlog):
    leader, follower = await pair(stream_backlog=backlog)
    await leader.client.add_assoc(*LIST, 2)
    await follower.catch_up(leader)
    assert await newest(follower) == [2, 1]
    follower.pulled.hold()
    await follower.pulled.holding()

    lab.rows("DELETE FROM tao_edge WHERE to_id = 2")
    assert await leader.client.invalid(*LIST)
    assert await cached(follower) == [2, 1]

    follower.pulled.release()
    await follower.catch_up(leader)
    assert await newest(follower) == [1]
    assert await follower.client.get_assoc_count(*LIST) == 1


@pytest.mark.parametrize("level", ["ticket", "strong"])
async def test_a_fresh_read_sees_a_write_that_its_follower_has_not_heard_of(pair, level):
    leader, follower = await pair()
    assert await newest(follower) == [1]
    follower.pulled.hold()
    await leader.client.add_assoc(*LIST, 2)
    assert await cached(follower) == [1]

    freshness = {"strong": True} if level == "strong" else {"ticket": leader.client.ticket()}
    assert await newest(follower, **freshness) == [2, 1]
    assert await cached(follower) == [2, 1]


async def test_a_ticket_that_the_cache_satisfies_costs_no_fill(pair):
    leader, follower = await pair()
    assert await newest(follower) == [1]
    await leader.client.add_assoc(*LIST, 2)
    await follower.catch_up(leader)
    fills = follower.counter("fills")
    assert await newest(follower, ticket=leader.client.ticket()) == [2, 1]
    assert follower.counter("fills") == fills


async def test_concurrent_misses_on_several_nodes_cost_one_fill(lab, pair):
    leader, follower = await pair()
    other = await lab.node()
    follower.fetched.hold()
    fills = leader.counter("database_fills")
    reads = asyncio.gather(*(newest(node) for node in (follower, other) for _ in range(20)))
    await until(lambda: follower.counter("cache_misses") == 20, "every read to miss")
    follower.fetched.release()
    assert await reads == [[1]] * 40
    assert (follower.counter("fills"), leader.counter("database_fills") - fills) == (1, 1)


async def test_after_a_failover_an_unchanged_list_is_checked_and_not_reloaded(lab, pair):
    leader, follower = await pair()
    assert await newest(follower) == [1]
    lab.rows("UPDATE tao_edge SET to_id = 99")  # Only a reload would show this: the version stays.
    await leader.crash()
    lab.free_the_lease()
    await until(lambda: follower.term, "a new leader")
    await follower.settle()

    assert await newest(follower) == [1]
    assert follower.counter("database_fills") == 1
