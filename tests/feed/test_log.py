"""Keeping and trimming the log, its commands, tokens, and cursors that cannot go on."""

import asyncio
from time import monotonic

import pytest

import tao
from leader.sweeps.feed import FeedTrimmer
from tao.model.slots import id_in_slot
from tests.feed.conftest import LIKES, POST, SAVED, Reader, put, told
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.layouts import keep_in_feed
from tests.support.manual import examples

HOUR_MS = 3_600_000


async def read(node, cursor, types=(LIKES,)):
    page = await node.client.watch_page(types, after=cursor)
    return [each.edge.to_id for each in page.items], page.cursor


async def trim(node):
    trimmer = FeedTrimmer("s0", node.watcher, node.databases)
    await trimmer.trim_all(node.watcher.view.layout, monotonic())
    trimmer.close()
    return trimmer.counters()


async def test_each_type_is_deleted_at_its_own_time_and_a_gap_is_an_error(lab):
    keep_in_feed(lab.url, [LIKES], keep_ms=HOUR_MS)
    keep_in_feed(lab.url, [SAVED], keep_ms=3 * HOUR_MS)
    leader, successor = await lab.nodes(2)
    _, start = await read(leader, None)
    for to_id, assoc_type in enumerate([LIKES, SAVED, LIKES]):
        await leader.client.add_assoc(assoc_type, 1, to_id, b"private")
    _, end = await read(leader, start)
    old_stream = leader.store.feed.current().id
    await lab.fail_over(leader, successor)
    await successor.client.add_assoc(LIKES, 1, 3)

    def age_by_two_hours():
        lab.rows(f"UPDATE tao_feed SET time_ms = time_ms - {2 * HOUR_MS} WHERE stream = {old_stream}")

    def stored():
        return [bytes(data) for (data,) in lab.rows("SELECT data FROM tao_feed")]

    age_by_two_hours()
    counters = await trim(successor)
    assert sum(b"private" in each for each in stored()) == 1
    assert counters["feed_log_bytes"] == sum(map(len, stored()))
    assert 7200 <= counters["feed_oldest_change_seconds"] < 7300
    with pytest.raises(tao.CursorExpired, match="older than the log"):
        await read(successor, start)
    assert (await read(successor, start, [SAVED]))[0] == [1]

    age_by_two_hours()
    assert (await trim(successor))["feed_log_bytes"] == sum(map(len, stored())) and len(stored()) == 1
    with pytest.raises(tao.CursorExpired, match="older than the log"):
        await read(successor, start, [SAVED])
    assert (await read(successor, end))[0] == [3]


@pytest.mark.parametrize("lost", ["the last", "one that was numbered earlier"])
async def test_a_cursor_fails_only_if_it_has_seen_a_lost_commit(lab, lost):
    keep_in_feed(lab.url, [LIKES])
    leader, successor = await lab.nodes(2)
    _, start = await read(leader, None)
    await leader.client.add_assoc(LIKES, 1, 1)
    _, before = await read(leader, start)
    # These two entries are numbered together, as those of two transactions under way would be.
    await leader.client.write_batch([put(LIKES, 1, 2, data=bytes(65_536)), put(LIKES, 1, 3)])
    seen, after = await read(leader, before)
    in_snapshot = (await leader.client.watch_page([LIKES], snapshot=True, limit=1)).cursor
    assert seen == [2, 3]
    numbers = [number for (number,) in lab.rows("SELECT number FROM tao_feed ORDER BY number")]
    lab.rows(f"DELETE FROM tao_feed WHERE number = {numbers[2 if lost == 'the last' else 1]}")
    await lab.fail_over(leader, successor)

    assert (await read(successor, before))[0] == ([2] if lost == "the last" else [3])
    with pytest.raises(tao.CursorExpired, match="db0 has lost commits"):
        await read(successor, after)
    with pytest.raises(tao.CursorExpired, match="db0 has lost commits"):
        for _ in range(4):
            _, in_snapshot = await read(successor, in_snapshot)


async def test_a_snapshot_fails_if_it_showed_a_lost_commit_of_a_later_leader(lab):
    keep_in_feed(lab.url, [LIKES])
    first, second = await lab.nodes(2)
    await first.client.add_assoc(LIKES, id_in_slot(0, 1), 1)
    cursor = (await first.client.watch_page([LIKES], snapshot=True)).cursor
    await lab.fail_over(first, second)
    await second.client.add_assoc(LIKES, id_in_slot(9000, 1), 2)
    seen, cursor = await read(second, cursor)
    assert seen == [2]
    lab.rows(f"DELETE FROM tao_feed WHERE stream = {second.store.feed.current().id}")
    await lab.fail_over(second, third := await lab.node())
    with pytest.raises(tao.CursorExpired, match="db0 has lost commits"):
        await read(third, cursor)


async def test_a_waiting_reader_goes_on_through_a_failover(lab):
    keep_in_feed(lab.url, [LIKES])
    leader, follower = await lab.nodes(2)
    changes = follower.client.watch([LIKES], after=(await read(follower, None))[1])
    await leader.client.add_assoc(LIKES, 1, 1)
    assert (await anext(changes)).edge.to_id == 1
    waiting = asyncio.ensure_future(anext(changes))
    await until(lambda: follower.listener.running, "the reader to wait")
    await lab.fail_over(leader, follower)
    await follower.client.add_assoc(LIKES, 1, 2)
    assert (await waiting).edge.to_id == 2


def test_enabling_listing_and_disabling(node, rows):
    command = Commands("--db", node.db_url)
    for line in examples("change-feeds.md", "sh")[0].splitlines():
        printed = command(line.removeprefix("tao "))
    assert ["object", "type", "31", "24h", "none"] in [line.split() for line in printed.splitlines()]
    with tao.Client(node.address) as graph:
        reader = Reader(graph, [30], [])
        graph.add_assoc(30, 1, 2, b"private")
        listed = command.json("feed list")
        assert listed["types"][0]["oldest_ms"] == graph.get_edge(30, 1, 2).time
        assert listed["log_bytes"] == {"db0": len(rows("SELECT data FROM tao_feed")[0][0])}
        command(f"feed enable --type 30 --type {LIKES} --keep 90m")
        with pytest.raises(tao.CursorExpired, match=f"before type {LIKES} was enabled"):
            graph.watch_page([30, LIKES], after=reader.cursor)
        assert told(reader()) == [("+", 30, 2)]

        command("feed disable --type 30")
        with pytest.raises(tao.InvalidArgument, match="tao feed enable --type 30"):
            reader()
        wait_until(lambda: not any(data for (data,) in rows("SELECT data FROM tao_feed")), "the data to go")
        graph.add_assoc(30, 1, 3)
        command("feed enable --type 30")
        with pytest.raises(tao.CursorExpired, match="before type 30 was enabled"):
            reader()
    for words, reason in [
        ("feed enable", "at least one"),
        ("feed enable --type 1 --keep 5", "a number and a unit"),
        ("feed enable --type 1 --keep 0s", "from 1s to 365d"),
        ("feed disable --object-type 9", "does not keep object type 9"),
    ]:
        assert reason in command.error(words)


def test_tokens_and_namespaces_limit_what_is_seen(sqlite_url, start_node):
    command = Commands("--db", sqlite_url)
    command("init")
    keep_in_feed(sqlite_url, [LIKES, POST], [LIKES, POST])
    command(f"namespace set shop --types {POST}")
    tokens = (
        command(f"token create likes --type {LIKES} --read-only"),
        command("token create shop --namespace shop"),
    )
    address = start_node(sqlite_url, allow_anonymous=True).address
    with tao.Client(address, token=tokens[0]) as likes, tao.Client(address, token=tokens[1]) as shop:
        readers = Reader(likes, [LIKES], []), Reader(shop, [POST], [POST])
        with tao.Client(address) as anyone:
            for number in (LIKES, POST):
                anyone.add_assoc(number, 1, 2)
                anyone.put_object(number, number, {})
        assert told(readers[0]()) == [("+", LIKES, 2)]
        assert sorted(told(readers[1]())) == [("+", POST, 2), ("+", POST, POST)]
        for client, types in [
            (likes, ([POST], [])),
            (likes, ([], [LIKES])),
            (shop, ([LIKES], [])),
            (shop, ([], [LIKES])),
        ]:
            with pytest.raises(tao.Denied):
                client.watch_page(*types, snapshot=True)
