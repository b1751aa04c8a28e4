"""Walks on nodes in this process: calls to other shards, misses, turns, freshness, and callers that leave."""

import asyncio

import pytest

import tao
from tao import EdgeAction, EdgeWrite, Overloaded, each, walk
from tao.catalog.setup import init_cluster
from tao.messages import public as m
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.follower.server.serving import pipelined, send_all
from tests.support.lab import until
from tests.walks.graphs import costs_of, store

FOLLOWS, POSTED, LIKED_BY = 1, 2, 3
NEAR = [id_in_slot(slot, 1) for slot in range(30)]
FAR = [id_in_slot(SLOT_COUNT - 1 - slot, 1) for slot in range(30)]
ME = NEAR[0]
TIMELINE = walk(ME).out(FOLLOWS).out(POSTED).newest(10)


async def put(client, edges):
    await client.write_batch([EdgeWrite(EdgeAction.PUT, *edge[:3], time=edge[3]) for edge in edges])


async def follow_and_post(client, users, posts=8):
    """The nth user's newest post is the nth newest of all."""
    await put(client, [(FOLLOWS, ME, user, 0) for user in users])
    await put(
        client,
        [
            (POSTED, user, 100 * n + age, -n - 100 * age)
            for n, user in enumerate(users)
            for age in range(posts)
        ],
    )


async def ids_of(client, query=TIMELINE, **options):
    return [row.id for row in (await client.query(query, **options)).items]


def request(query):
    return "readBatch", m.ReadRequest([m.Query(walk=query.as_query())])


async def two_shards(lab, url, far_nodes=1):
    init_cluster(url, 2)
    far = [await lab.node(db=url, shard="s1") for _ in range(far_nodes)]
    near = await lab.node(db=url)
    await until(lambda: near.watcher.poll_soon() or len(near.watcher.view.nodes) == far_nodes + 1)
    await far[0].watcher.refresh(30)
    return near, *far


def test_a_hop_makes_one_call_to_each_shard_and_a_page_no_more(three_shards, assoc_type):
    client, follows, posted = three_shards.client(), assoc_type, assoc_type + 1
    store(client, [(follows, 0, user, 0) for user in range(1, 31)])
    # Every post is on every shard, so one shard's newest are mostly rows of earlier pages.
    store(
        client, [(posted, user, post, 100 * post - user * 37) for user in range(1, 31) for post in range(40)]
    )
    timeline = walk(0).out(follows).not_in(follows, 99).out(posted).newest(5).with_object().with_count(posted)
    cursor = client.query(timeline).cursor
    for _ in range(4):
        [result] = client.read_batch([timeline.as_query(cursor, explain=True)]).results
        assert [cost.step for cost in result.costs] == ["filters", "hop 1", "hop 2", "rows"]
        assert result.costs[2].calls == 2 and max(cost.calls for cost in result.costs) == 2
        cursor = result.cursor
    assert costs_of(client, timeline, strong=True)["hop 2"].calls == 0


async def test_a_cold_hop_is_one_batch_of_misses(lab):
    leader, follower = await lab.nodes(2)
    await follow_and_post(leader.client, NEAR + FAR)
    assert await ids_of(follower.client) == [100 * n for n in range(10)]
    assert follower.fetches_to[leader.address] == 2 and follower.counter("fills") == 61
    assert await ids_of(follower.client) == [100 * n for n in range(10)]
    assert follower.counter("fills") == 61


async def test_the_whole_lists_of_hundreds_of_friends_are_asked_for_together(lab):
    leader, follower = await lab.nodes(2)
    await follow_and_post(leader.client, range(1000, 1300), posts=1)
    await follower.client.list_assoc(FOLLOWS, ME, 0, 1000)
    fills = follower.counter("fills")
    follower.fetched.hold()
    walking = asyncio.create_task(ids_of(follower.client, walk(ME).out(FOLLOWS).out(POSTED).most_paths(5)))
    await until(lambda: follower.counter("fills") == fills + 300)
    follower.fetched.release()
    assert len(await walking) == 5


async def test_a_list_that_changes_between_two_fetches_keeps_its_other_edges(lab):
    leader, follower = await lab.nodes(2, max_prefix=4, min_fill=2)
    await put(leader.client, [(POSTED, ME, post, post) for post in range(10)])
    await follower.client.list_assoc(POSTED, ME, 0, 4)
    follower.fetched.hold()
    walking = asyncio.create_task(follower.client.query(walk(ME).out(POSTED).most_paths(20)))
    await follower.fetched.holding()
    await put(leader.client, [(POSTED, ME, 50, 50), (POSTED, ME, 51, 51)])
    await follower.catch_up(leader)
    follower.fetched.release()
    assert [(row.id, row.paths) for row in (await walking).items if row.id < 50] == [
        (n, 1) for n in range(10)
    ]


async def test_a_client_sees_its_own_writes_on_a_node_that_lags(lab):
    leader, follower = await lab.nodes(2)
    await follow_and_post(leader.client, NEAR)
    await follower.catch_up(leader)
    before = await ids_of(follower.client)
    follower.pulled.hold()
    await put(leader.client, [(POSTED, NEAR[20], 77, 5)])
    assert await ids_of(follower.client) == before
    follower.client.adopt_ticket(leader.client.ticket())
    assert await ids_of(follower.client) == [77, *before[:-1]]
    follower.pulled.release()
    await follower.catch_up(leader)
    walks = follower.counter("walks")
    assert await ids_of(follower.client) == [77, *before[:-1]] and follower.counter("walks") == walks + 1


async def test_another_shards_lagging_node_honours_a_write_and_a_ticket(lab, sqlite_url):
    near, far_leader, far_follower = await two_shards(lab, sqlite_url, far_nodes=2)
    await follow_and_post(near.client, FAR)
    await until(lambda: warm(near, far_follower), "the follower to have the lists")
    far_follower.pulled.hold()
    await put(near.client, [(POSTED, FAR[20], 77, 5)])
    await put(far_leader.client, [(POSTED, FAR[21], 78, 6)])
    for _ in range(4):  # The two nodes take turns.
        assert (await ids_of(near.client, ticket=far_leader.client.ticket()))[:2] == [78, 77]


async def warm(asked, node):
    await ids_of(asked.client)
    return node.counter("cache_hits") > len(FAR)


async def test_a_shard_whose_nodes_cannot_be_asked_fails_the_walk_with_a_reason(lab, sqlite_url):
    near, far = await two_shards(lab, sqlite_url)
    await follow_and_post(near.client, NEAR + FAR)
    await far.crash()
    assert await ids_of(near.client, walk(ME).out(POSTED).newest(1)) == [0]
    async with tao.AsyncClient(near.address, discover=False, timeout_s=0.5) as client:
        with pytest.raises(tao.Unavailable):
            await client.query(TIMELINE)


async def test_a_pipelined_walk_sees_the_writes_before_it_and_none_after(lab):
    node = await lab.node()
    await follow_and_post(node.client, NEAR[:3], posts=1)
    newest = request(walk(ME).out(FOLLOWS).out(POSTED).newest(1))
    calls = [("addAssoc", POSTED, NEAR[2], 77, b""), newest, ("deleteAssoc", POSTED, NEAR[2], 77), newest]
    replies = await pipelined(node, calls)
    assert [reply.results[0].rows[0].id for reply in replies[1::2]] == [77, 0]


async def test_a_walk_stops_when_its_caller_has_gone(lab):
    leader, follower = await lab.nodes(2)
    await follow_and_post(leader.client, NEAR)
    follower.fetched.hold()
    caller = await send_all(follower, [request(TIMELINE)])
    await follower.fetched.holding()
    caller.writer.close()
    await until(lambda: any(each.has_caller_gone() for each in follower.listener.open))
    follower.fetched.release()
    await until(lambda: follower.counter("walks_abandoned") == 1)
    assert follower.counter("fills") == 1 and follower.follower.handlers.walks.held_bytes == 0


async def test_hits_are_answered_during_a_long_walk(lab):
    node = await lab.node()
    await put(node.client, [(POSTED, user, n, n) for user in range(10) for n in range(300)])
    again = each().out(POSTED).most_paths(1)
    long = (
        walk(*range(10))
        .out(POSTED, high=9)
        .newest(10)
        .with_rows("a", each().out(POSTED, high=9).newest(10).with_rows("b", again))
    )
    await node.client.query(long)
    ended = []

    async def note(name, call):
        await call
        ended.append(name)

    await asyncio.gather(
        note("walks", node.client.read_batch([long] * 100)), note("hit", hit_once_walking(node))
    )
    assert ended == ["hit", "walks"]


async def hit_once_walking(node):
    begun = node.follower.handlers.walks.answered
    while node.follower.handlers.walks.answered == begun:
        await asyncio.sleep(0)
    assert await node.client.get_assoc_count(POSTED, 1) == 300
    assert node.follower.handlers.walks.answered < begun + 100


async def test_large_walks_share_a_bound_on_memory(lab):
    leader = await lab.node()
    follower = await lab.node(max_message="1MiB", max_buffered="3MiB")
    await put(leader.client, [(POSTED, user, 1000 * user + n, n) for user in range(10) for n in range(900)])
    await put(leader.client, [(FOLLOWS, ME, user, 0) for user in range(10)])
    everything = each().out(POSTED).most_paths(1)
    large = walk(ME).out(FOLLOWS).newest(10).with_rows("a", everything).with_rows("b", everything)
    await follower.client.query(large)
    walks = follower.follower.handlers.walks
    follower.fetched.hold()
    first = await send_all(follower, [request(large.with_count(LIKED_BY))])
    await follower.fetched.holding()
    held = walks.held_bytes
    second = await send_all(follower, [request(large.with_count(LIKED_BY))])
    answered = asyncio.create_task(second.receive())
    await until(lambda: walks.held_bytes == 2 * held or answered.done())
    follower.fetched.release()
    replies = [(await first.receive())[1], (await answered)[1]]
    assert sorted(getattr(reply, "code", 0) for reply in replies) == [0, Overloaded.code]
    assert walks.held_bytes == 0
    first.writer.close(), second.writer.close()
