"""Any node answers for any shard."""

import asyncio

import pytest

from tao import AsyncClient, Unavailable
from tao.catalog.setup import init_cluster
from tests.support.lab import until

IDS = list(range(1, 301))


@pytest.fixture
def start_shards(lab, sqlite_url):
    async def start(count, **settings):
        init_cluster(sqlite_url, count)
        nodes = [await lab.node(db=sqlite_url, shard=f"s{index}", **settings) for index in range(count)]
        for node in nodes:
            await node.watcher.refresh(30)
        return nodes

    return start


async def test_multi_get_count_makes_one_request_for_each_shard(start_shards):
    asked, *others = await start_shards(3)
    for from_id in IDS[:10]:
        await asked.client.add_assoc(1, from_id, 0)
    counts = await asked.call_basic("multiGetCount", 1, IDS + IDS[:1])
    assert [(each.fromId, each.count) for each in counts] == [(id_, int(id_ <= 10)) for id_ in IDS + IDS[:1]]
    assert [other.listener.stats.calls["peerRead"] for other in others] == [1, 1] and not asked.fetches_to


async def test_another_shards_list_is_never_answered_from_an_old_copy(start_shards):
    asked, owner = await start_shards(2)
    for count in range(3):
        assert await asked.client.get_assoc_count(1, 1) == count
        await owner.client.add_assoc(1, 1, count)


async def test_a_shard_that_is_down_is_an_error_and_not_a_zero(start_shards):
    asked, owner = await start_shards(2, request_timeout_s=0.5)
    await owner.crash()
    with pytest.raises(Unavailable, match="leader"):
        await asked.call_basic("multiGetCount", 1, IDS)


async def test_a_client_reads_its_write_on_a_lagging_node_after_its_own_has_died(lab):
    _, first, second = await lab.nodes(3)
    assert await second.client.get_assoc_count(1, 1) == 0
    second.pulled.hold()
    async with AsyncClient([first.address, second.address], discover=False) as client:
        await client.add_assoc(1, 1, 2)
        await first.crash()
        assert await second.client.get_assoc_count(1, 1) == 0
        assert await client.get_assoc_count(1, 1) == 1


async def test_an_expired_object_is_absent_everywhere_and_then_swept(lab, cluster_url, rows):
    leader = await lab.node(db=cluster_url, sweep_interval_s=0.05)
    follower = await lab.node(db=cluster_url)
    lasting = await leader.client.add_object(1, ttl_ms=3_600_000)
    reprieved = await leader.client.add_object(1, ttl_ms=3_600_000)
    await leader.client.update_object(reprieved, expires_at=0)

    def everywhere(id_):
        return asyncio.gather(*(node.client.get_object(id_) for node in (leader, follower)))

    for ttl_ms in (500, 2000, 10_000):  # Longer, should it expire before both have cached it.
        brief = await leader.client.add_object(1, {"n": 1}, ttl_ms=ttl_ms)
        if all(seen := await everywhere(brief)):
            break
    assert seen[0].expires_at == seen[0].created_at + ttl_ms
    follower.pulled.hold()  # It must know by itself.

    await until(
        lambda: {id_ for (id_,) in rows("SELECT id FROM tao_object")} == {lasting, reprieved}, "a sweep"
    )
    assert await everywhere(brief) == [None, None]
    assert await leader.client.increment(brief, "n") is None
    assert (await leader.client.put_object(brief, 1, {}, if_version=0)).version > seen[0].version
