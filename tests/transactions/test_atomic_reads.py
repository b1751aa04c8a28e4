"""Reads that see all of a transaction or none."""

import asyncio

import pytest

from tao import AsyncClient, CombineQuery, CountQuery
from tao.model.atomic.evidence import is_atomic
from tao.routing.actions import DECIDE, FINISH, RELEASE
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import LIKES
from tests.transactions.helping import Interruption, counts, likes

IDS = A, B, C, D = ids_in_quarters(3)


async def warm(grid, *graphs):
    """Opens the cluster to transactions, and fills every cache until atomic reads need no hold."""
    await counts(grid.graph, IDS, atomic=True)
    await grid.refresh()
    for node in grid.leaders + grid.followers:
        await counts(node.client, IDS)
        await until(lambda node=node: node.cache.transactions.is_unbroken())
    for graph in graphs:
        await counts(graph, IDS)


def routing_client(grid):
    return AsyncClient([node.address for node in grid.followers])


async def test_cached_keys_take_one_round_and_no_database_before_and_after_a_transaction(two_by_two):
    grid = await two_by_two()
    async with routing_client(grid) as routed:
        await warm(grid, routed)
        for count in (0, 1):
            before = grid.total("database_fills"), grid.total("atomic_read_holds")
            for graph in (grid.graph, routed):
                for ids in (IDS, [A, B], [C, D], [A]):
                    assert await counts(graph, ids, atomic=True) == [count] * len(ids)
            assert (grid.total("database_fills"), grid.total("atomic_read_holds")) == before
            await grid.graph.write_batch(likes(IDS), atomic=True)
            for follower, leader in zip(grid.followers, grid.leaders, strict=True):
                await follower.catch_up(leader)


async def test_a_read_does_not_wait_for_a_transaction_that_is_only_prepared(two_by_two):
    grid = await two_by_two()
    await warm(grid)
    holds, interruption = grid.total("atomic_read_holds"), Interruption(grid.followers[0], DECIDE)
    call = await interruption.reached(grid.graph.write_batch(likes(IDS), atomic=True))
    for ids in (IDS, [A, B]):
        assert await counts(grid.leaders[0].client, ids, atomic=True) == [0] * len(ids)
    assert grid.total("atomic_read_holds") == holds
    interruption.go_on()
    await call


@pytest.mark.parametrize("ids", [[A, D], [C, D]], ids=["two shards", "two databases"])
async def test_a_transaction_that_is_half_applied_is_seen_whole(two_by_two, ids):
    grid = await two_by_two()
    async with routing_client(grid) as routed:
        await warm(grid, routed)
        interruption, other = Interruption(grid.followers[0], FINISH), grid.followers[1].client
        call = await interruption.reached(grid.graph.write_batch(likes(ids), atomic=True))
        await grid.followers[1].catch_up(grid.leaders[1])
        assert await counts(other, ids) == await counts(routed, ids) == [0, 1]
        union = [CombineQuery([], [(LIKES, ids[0])], [], 9), CountQuery(LIKES, ids[1])]
        reads = asyncio.gather(
            counts(other, ids, atomic=True),
            counts(routed, ids, atomic=True),
            other.read_batch(union, atomic=True),
        )
        await until(lambda: grid.total("lock_waits") >= 3 or reads.done())
        interruption.go_on()
        await call
        through_node, split, combined = await reads
        assert through_node == split == [1, 1] and combined.results[0].to_ids == [1]


@pytest.mark.parametrize("is_cached", [True, False], ids=["stale", "ahead of its stream"])
async def test_a_node_whose_stream_lags_sees_a_transaction_whole(two_by_two, is_cached):
    grid = await two_by_two()
    await warm(grid)
    lagging = grid.followers[0]
    lagging.pulled.hold()
    await lagging.pulled.holding()
    await grid.leaders[1].client.write_batch(likes(IDS), atomic=True)
    await grid.followers[1].catch_up(grid.leaders[1])
    ids = [A, D] if is_cached else [A, B]
    if not is_cached:
        await counts(lagging.client, [B], strong=True)
    assert await counts(lagging.client, ids) == [0, 1]
    assert await counts(lagging.client, ids, atomic=True) == [1, 1]


async def test_a_new_leader_knows_which_slots_had_transactions(two_by_two):
    grid = await two_by_two()
    await warm(grid)
    for node in grid.followers:
        node.pulled.hold()
        await node.pulled.holding()
    await grid.leaders[0].client.write_batch(likes([A, D]), atomic=True)
    await grid.fail_over(1)
    await grid.followers[0].watcher.refresh(30)
    await until(lambda: grid.followers[1].term.ready)
    assert await counts(grid.followers[0].client, [A, D]) == [0, 1]
    assert await counts(grid.followers[0].client, [A, D], atomic=True) == [1, 1]


async def test_a_strong_read_starts_again_if_a_leader_has_lost_its_hold(two_by_two):
    grid = await two_by_two()
    await warm(grid)
    holds, interruption = (
        grid.followers[0].counter("atomic_read_holds"),
        Interruption(grid.followers[0], RELEASE),
    )
    read = await interruption.reached(counts(grid.graph, IDS, atomic=True, strong=True))
    await grid.fail_over(1)
    await grid.followers[1].client.add_assoc(LIKES, D, 1)
    interruption.go_on()
    assert await read == [0, 0, 0, 1]
    assert grid.followers[0].counter("atomic_read_holds") >= holds + 2


async def test_reads_end_although_their_lists_are_written_all_the_time(two_by_two):
    grid = await two_by_two()
    await warm(grid)
    holds = grid.total("atomic_read_holds")

    async def write(first):
        for to_id in range(first, 60, 4):
            await grid.leaders[first % 2].client.write_batch(likes(IDS, to_id), atomic=True)

    writing, seen = asyncio.gather(*map(write, range(4))), []
    while not writing.done():
        seen.append(await counts(grid.graph, IDS, atomic=True))
    await writing
    assert all(len(set(each)) == 1 for each in seen) and len({each[0] for each in seen}) > 2
    assert grid.total("atomic_read_holds") - holds <= len(seen)


def test_evidence_is_atomic_only_if_every_need_is_settled():
    def part(needs, settled):
        return len(needs).to_bytes(2) + b"".join(s.to_bytes(2) + n.to_bytes(8) for s, n in needs + settled)

    assert is_atomic([part([], [(1, 5)]), part([], [(2, 0)])])
    assert is_atomic([part([(2, 7)], [(1, 5)]), part([], [(2, 7)])])
    assert not is_atomic([part([(2, 7)], [(1, 5)]), part([], [(2, 6)])])
    assert not is_atomic([part([(2, 7)], [(1, 5)]), part([], [(2, 7), (2, 6)])])
    assert not is_atomic([part([(3, 0)], [(1, 5)])])
    assert not is_atomic([part([], [(1, 5)]), b""]) and not is_atomic([None])
