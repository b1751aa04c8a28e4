"""Readers while leaders change, slots move and databases are in trouble."""

import asyncio

import pytest

import tao
from tao import ObjectAction, ObjectWrite
from tao.messages.peer import FeedEntry
from tao.model.slots import id_in_slot
from tests.feed.conftest import POST, SAVED
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters, keep_in_feed
from tests.transactions.conftest import _files, two_by_two  # noqa: F401 (fixtures)


@pytest.fixture
def start(two_by_two):  # noqa: F811
    async def start(**settings):
        grid = await two_by_two(**settings)
        keep_in_feed(grid.url, [SAVED], [POST])
        await grid.refresh()
        grid.cursor = (await grid.graph.watch_page([SAVED])).cursor
        return grid

    return start


async def read(graph, cursor):
    found = []
    while not (page := await graph.watch_page([SAVED], after=cursor)).caught_up:
        found, cursor = found + page.items, page.cursor
    return [each.edge.to_id for each in found + page.items]


async def test_many_waiting_readers_share_the_work_of_a_failover(lab, start):
    grid = await start()
    follower = grid.followers[0]
    waiting = [
        asyncio.ensure_future(grid.graph.watch_page([SAVED], after=grid.cursor, wait_s=25))
        for _ in range(200)
    ]
    await until(lambda: len(follower.listener.running) >= 200, "the readers to wait")
    await grid.fail_over(0)
    await grid.graph.add_assoc(SAVED, ids_in_quarters(1)[0], 7)
    assert [page.items[0].edge.to_id for page in await asyncio.gather(*waiting)] == [7] * 200
    assert follower.counter("feed_database_reads") < 40


async def test_a_database_in_doubt_does_not_stop_the_changes_of_the_other(lab, start):
    grid = await start(request_timeout_s=1.5)
    for leader in grid.leaders:
        leader.term.stores["db1"].feed.current().take_numbers([FeedEntry(0, SAVED, 1, b"")])
    await grid.graph.add_assoc(SAVED, ids_in_quarters(1)[2], 7)
    page = await grid.graph.watch_page([SAVED], after=grid.cursor)
    assert ([each.edge.to_id for each in page.items], page.caught_up) == ([7], False)


async def test_entries_that_a_moves_source_loses_later_are_a_gap(lab, start):
    grid, from_id = await start(), id_in_slot(5000, 1)
    for to_id in (1, 2):
        await grid.graph.add_assoc(SAVED, from_id, to_id)
    command = Commands("--db", grid.url)
    moving = asyncio.ensure_future(asyncio.to_thread(command, "db move --slots 5000 --to db0 --yes"))
    await until(
        lambda: [node.watcher.poll_soon() for node in grid.leaders + grid.followers] and moving.done()
    )
    await moving
    await grid.graph.add_assoc(SAVED, from_id, 3)
    assert await read(grid.graph, grid.cursor) == [1, 2, 3]
    grid.databases[1]("DELETE FROM tao_feed WHERE number = (SELECT MAX(number) FROM tao_feed)")
    with pytest.raises(tao.CursorExpired, match="db1 has lost commits"):
        await read(grid.graph, grid.cursor)


async def test_a_transaction_too_large_for_the_feed_is_refused_before_it_commits(lab, start):
    grid = await start(max_message=2**20, max_object_data=200_000)
    posts = [id_in_slot(0, number) for number in range(1, 8)]
    for each in posts:
        await grid.graph.put_object(each, POST, {"text": "x" * 190_000})
    removals = [ObjectWrite(ObjectAction.REMOVE, each) for each in [*posts, ids_in_quarters(1)[3]]]
    with pytest.raises(tao.InvalidArgument, match="too much for the change feed"):
        await grid.graph.write_batch([], removals, atomic=True)
    reply = await grid.graph.write_batch([], removals[2:], atomic=True)
    assert [each.applied for each in reply.objects] == [True] * 5 + [False]
