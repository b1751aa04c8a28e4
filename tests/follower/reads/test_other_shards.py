"""A node passes reads of other shards' keys to their nodes, which answer from their caches."""

import asyncio

import pytest

from tao import (
    Client,
    CombineQuery,
    Denied,
    EdgeAction,
    EdgeWrite,
    ErrorCode,
    InvalidArgument,
    ListId,
    Order,
    Overloaded,
    Unavailable,
)
from tao.catalog.setup import init_cluster
from tao.messages import public as m
from tao.messages.peer import PartRequest
from tao.model.slots import SLOT_COUNT, id_in_slot
from tao.net.addresses import parse_address
from tao.wire.framing import TRANSPORTS
from tests.follower.server.serving import RawClient
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.lab import until

NEAR = [id_in_slot(slot, 1) for slot in range(10)]
FAR = [id_in_slot(SLOT_COUNT - 1 - slot, 1) for slot in range(10)]
MIXED = [id_ for pair in zip(NEAR, FAR, strict=True) for id_ in pair]


@pytest.fixture
def start(lab, sqlite_url):
    """A node of s0, and then s1's nodes, of which the first leads. It waits until they are found well."""

    async def start(*others, **settings):
        init_cluster(sqlite_url, 2)
        nodes = [await lab.node(db=sqlite_url, shard="s1", **each) for each in others]
        asked = await lab.node(db=sqlite_url, **settings)
        await until(lambda: asked.watcher.poll_soon() or len(asked.watcher.view.nodes) == len(nodes) + 1)
        await nodes[0].watcher.refresh(30)
        await until(lambda: len(well(asked)) == len(nodes), "each node to be probed")
        return asked, *nodes

    return start


def well(asked):
    shard, found = asked.other_shards.of_slot(SLOT_COUNT - 1), []
    while node := shard.choose(found, True):
        found.append(node)
    return {node.address for node in found}


async def counts(node, ids=FAR):
    return [each.count for each in await node.call_basic("multiGetCount", 1, ids)]


async def raw_client(node, transport):
    return RawClient(*await asyncio.open_connection(*parse_address(node.address)), transport)


@pytest.mark.parametrize("transport", TRANSPORTS, ids=str)
async def test_every_read_has_the_answer_that_the_leaders_give(lab, start, transport):
    asked, owner = await start({})
    puts = [
        EdgeWrite(EdgeAction.PUT, 1, id_, to, b"d%d" % to, rank=to % 3) for id_ in MIXED for to in range(40)
    ]
    await asked.client.write_batch(puts[: -len(MIXED)])
    await asked.client.hide_assoc(1, FAR[0], 7)
    await asked.client.put_object(FAR[1], 3, {"name": "x", "n": 2**40, "yes": True})
    cursor = (await owner.client.page_assocs(1, FAR[0], 5, order=Order.BY_RANK)).cursor
    lists = [ListId(1, id_) for id_ in (NEAR[0], FAR[0], FAR[-1], NEAR[1])]
    queries = [
        m.Query(count=m.CountQuery(1, FAR[0])),
        m.Query(combine=CombineQuery(lists[:2], [], lists[2:3], 30)),
        m.Query(page=m.PageQuery(1, NEAR[0], 3)),
        m.Query(page=m.PageQuery(1, FAR[0], 5, Order.BY_RANK, cursor, min_rank=1, offset=1)),
        m.Query(page=m.PageQuery(1, FAR[0], 5, hidden=True, ids_only=True)),
        m.Query(lookup=m.LookupQuery(1, FAR[0], list(range(-5, 25)), include_hidden=True)),
        m.Query(graph_object=m.ObjectQuery(FAR[1])),
        m.Query(graph_object=m.ObjectQuery(FAR[2])),
        m.Query(intersect=m.IntersectQuery(1, FAR[0], 1, FAR[-1], 10)),
    ]
    basic = [
        ("isAssoc", 1, FAR[0], 3),
        ("getAssoc", 1, FAR[0], 3),
        ("getAssocData", 1, FAR[0], 3),
        ("listAssoc", 1, FAR[0], 2, 5),
        ("listAssocByRank", 1, FAR[0], 1, 0, 5),
        ("getAssocTimeRange", 1, FAR[0], 2**62, 0, 5),
        ("getAssocCount", 1, FAR[0]),
        ("filterAssoc", 1, FAR[0], {3, 7, 99}),
        ("getAssocs", m.GetAssocsRequest(1, FAR[0], [3, 4])),
    ]
    through, direct = await raw_client(asked, transport), await raw_client(owner, transport)
    expected = await direct.call("readBatch", m.ReadRequest(queries, m.Freshness(strong=True), True))
    assert len(expected.results) == len(queries) and expected.results[1].to_ids
    for _ in range(2):
        assert await through.call("readBatch", m.ReadRequest(queries, None, True)) == expected
        for call in basic:
            assert await through.call(*call) == await direct.call(*call)
    assert asked.counter("reads_passed_on") > 2 * len(basic) and not asked.fetches_to
    through.writer.close()
    direct.writer.close()


async def test_parts_are_spread_and_each_read_counts_once_where_it_is_answered(lab, start):
    asked, *others = nodes = await start({}, {}, {})
    for _ in others:
        await counts(asked, MIXED)
    before = [(node.counter("cache_hits"), node.counter("cache_misses")) for node in nodes]
    for _ in range(6):
        await counts(asked, MIXED)
    after = [(node.counter("cache_hits"), node.counter("cache_misses")) for node in nodes]
    added = [(new[0] - old[0], new[1] - old[1]) for new, old in zip(after, before, strict=True)]
    assert added == [(6 * len(NEAR), 0)] + [(2 * len(FAR), 0)] * 3


async def test_the_nearest_zone_comes_first(lab, start):
    asked, leader, near = await start({"zone": "a"}, {"zone": "b"}, zone="b")
    for _ in range(4):
        await counts(asked)
    assert (near.counter("cache_hits"), leader.counter("cache_hits")) == (3 * len(FAR), 0)
    await near.crash()
    assert await counts(asked) == [0] * len(FAR) and leader.counter("cache_hits") == len(FAR)


async def test_a_lagging_node_takes_back_no_write_ticket_or_earlier_answer(lab, start):
    asked, leader, lagging = await start({}, {})
    for _ in range(2):
        await counts(asked)
    lagging.pulled.hold()
    await asked.client.add_assoc(1, FAR[0], 1)
    assert [await counts(asked, FAR[:1]) for _ in range(2)] == [[1], [1]]

    await leader.client.add_assoc(1, FAR[1], 1)
    ticket = leader.client.ticket(FAR[1])
    assert [await asked.client.get_assoc_count(1, FAR[1], ticket=ticket) for _ in range(2)] == [1, 1]

    await leader.client.add_assoc(1, FAR[2], 1)
    assert [await counts(asked, FAR[2:3]) for _ in range(4)][1:] == [[1]] * 3


async def test_a_node_that_is_cut_off_is_passed_over_until_it_has_caught_up(lab, start):
    asked, leader, cut_off = await start({}, {})
    for _ in range(2):
        await counts(asked)
    cut_off.cut_off_from.add(leader.address)
    await leader.client.add_assoc(1, FAR[0], 1)
    await until(lambda: cut_off.follower.degraded)
    for _ in range(6):
        reply = await asked.client.read_batch([m.CountQuery(1, FAR[0])])
        assert (reply.results[0].count, reply.degraded) == (1, False)
    assert well(asked) == {leader.address}
    cut_off.cut_off_from.clear()
    await until(lambda: len(well(asked)) == 2)


async def test_cached_reads_of_a_shard_go_on_without_its_leader(lab, start):
    asked, leader, follower = await start({}, {})
    for _ in range(2):
        await counts(asked)
    follower.cut_off_from.add(leader.address)
    await leader.crash()
    await until(lambda: follower.follower.degraded)
    for _ in range(2):
        reply = await asked.client.read_batch([m.CountQuery(1, FAR[0])])
        assert (reply.results[0].count, reply.degraded) == (0, True)


async def test_a_shard_that_is_down_leaves_room_for_the_misses_of_others(lab, start):
    asked, owner = await start({}, max_queued_reads=20, request_timeout_s=2)
    await owner.crash()
    stuck = asyncio.create_task(counts(asked))
    await until(lambda: asked.counter("queued_reads") == len(FAR))
    with pytest.raises(Overloaded, match="too many misses"):
        await counts(asked, [id_in_slot(SLOT_COUNT - 20, 1)])
    assert await counts(asked, NEAR) == [0] * len(NEAR) and not stuck.done()
    with pytest.raises(Unavailable, match="leader"):
        await stuck


async def test_a_reply_that_is_too_large_in_all_is_refused(lab, start):
    asked, owner = await start({}, max_message=2**20)
    for id_ in (NEAR[0], FAR[0]):
        await owner.client.put_object(id_, 1, {"text": "x" * 100_000})
    assert len(await asked.client.get_objects([NEAR[0], FAR[0]] * 5)) == 10
    with pytest.raises(InvalidArgument, match=r"over max_message \(1048576 bytes\)"):
        await asked.client.get_objects([NEAR[0], FAR[0]] * 6)


async def test_a_client_cannot_send_a_part(lab):
    client = await raw_client(await lab.node(), TRANSPORTS[0])
    assert (await client.call("peerRead", PartRequest(b"", b""))).code == ErrorCode.DENIED
    client.writer.close()


def test_a_frozen_node_is_left_and_a_namespace_holds_across_shards(sqlite_url, start_node):
    init_cluster(sqlite_url, 2)
    asked, leader = (start_node(sqlite_url, shard=shard, allow_anonymous=True) for shard in ("s0", "s1"))
    admin = Commands("--db", sqlite_url)
    admin("namespace set shop --types 100-199")
    token = admin("token create shop --namespace shop")
    frozen = start_node(sqlite_url, shard="s1", leader=False, allow_anonymous=True)
    with (
        Client(asked.address, discover=False) as anyone,
        Client(asked.address, discover=False, token=token) as shop,
    ):
        anyone.put_object(FAR[0], 100, {})
        anyone.put_object(FAR[1], 200, {})
        wait_until(lambda: anyone.get_object(FAR[0]) and frozen.counters()["cache_hits"], "its turn")
        frozen.pause()
        for _ in range(3):
            assert shop.get_object(FAR[0]).object_type == 100
            with pytest.raises(Denied, match="namespace"):
                shop.get_objects([NEAR[0], FAR[1]])
        frozen.resume()
    assert leader.counters()["cache_hits"] >= 5
