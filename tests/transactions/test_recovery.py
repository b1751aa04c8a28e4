"""What becomes of a transaction that is stopped between two steps, and of those who meet its locks."""

import asyncio

import pytest

from tao import OutcomeUnknown, Unavailable
from tao.routing.actions import DECIDE, FINISH, PREPARE
from tao.routing.operations import of_match
from tao.routing.outcomes import failed_with
from tests.support.lab import TIMEOUT_S, Gate, until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES
from tests.transactions.helping import (
    Interruption,
    counts,
    increment,
    likes,
    put,
    put_object,
    until_no_records,
)

IDS = A, B, C, D = ids_in_quarters(2)
LOST = failed_with(OutcomeUnknown("the test has lost the answer"))


@pytest.mark.parametrize(("step", "count"), [(DECIDE, 0), (FINISH, 1)])
async def test_leaders_end_a_transaction_whose_coordinator_has_died(two_by_two, step, count):
    grid = await two_by_two(lease_s=2)
    call = await Interruption(grid.followers[0], step).reached(
        grid.graph.write_batch(likes(IDS), atomic=True)
    )
    await grid.followers[0].crash()
    call.cancel()
    await until_no_records(grid)
    assert await counts(grid.leaders[0].client, IDS, strong=True) == [count] * 4
    assert grid.total("transactions_in_doubt") == 0


async def test_the_waiting_steps_of_a_frozen_coordinator_do_not_each_get_the_locks(two_by_two):
    grid = await two_by_two(lease_s=2)
    frozen, answers = Interruption(grid.followers[0], DECIDE), Gate()
    for shard in ("s0", "s1"):
        link = grid.followers[0].follower.router.upstream(shard)
        link.write = answers.after_promise(link.write)
    calls = [await frozen.reached(grid.graph.write_batch(likes([A, D]), atomic=True))]
    calls += [asyncio.ensure_future(grid.graph.write_batch(likes([A, D]), atomic=True)) for _ in range(6)]
    await until(lambda: grid.total("lock_waits") >= 6)
    answers.hold()
    recovered = grid.total("transactions_recovered")
    await grid.followers[1].client.write_batch(likes([A, D]), atomic=True)
    # On a busy machine, the first may be undone just as the node freezes, and the second take its locks.
    assert grid.total("transactions_recovered") - recovered <= 2
    frozen.go_on()
    answers.release()
    await asyncio.gather(*calls)


@pytest.mark.parametrize("shard", [0, 1])
@pytest.mark.parametrize("step", [DECIDE, FINISH])
async def test_a_transaction_outlives_a_leader_and_counts_once(two_by_two, step, shard):
    grid = await two_by_two()
    await grid.graph.write_batch([], [put_object(id_) for id_ in IDS])
    coordinator = grid.followers[1 - shard]
    interruption, graph = Interruption(coordinator, step), coordinator.client
    call = await interruption.reached(graph.write_batch([], list(map(increment, IDS)), atomic=True))
    await grid.fail_over(shard)
    if shard == 0:  # A new leader does not wait for the coordinator.
        await until(lambda: grid.followers[0].counter("transactions_recovered"))
    interruption.go_on()
    results = (await call).objects
    stored = await graph.get_objects(IDS)
    assert [(each.version, each.fields) for each in stored] == [(each.version, {"n": 1}) for each in results]
    await until_no_records(grid)


@pytest.mark.parametrize("step", [PREPARE, DECIDE, FINISH])
async def test_a_lost_answer_to_any_step_fails_no_call(two_by_two, step):
    grid = await two_by_two()
    await grid.graph.write_batch([], [put_object(id_) for id_ in IDS])
    interruption = Interruption(grid.followers[0], step, is_sent=True)
    writes = [put(FOLLOWED_BY, B, C)], list(map(increment, IDS))
    call = await interruption.reached(grid.graph.write_batch(*writes, atomic=True))
    interruption.go_on(LOST)
    reply = await call
    assert [each.fields["n"].integer for each in reply.objects] == [1] * 4
    assert reply.edges[0].id == await grid.graph.get_assoc(FOLLOWED_BY, B, C) != 0
    assert [each.fields for each in await grid.graph.get_objects(IDS, strong=True)] == [{"n": 1}] * 4
    await until_no_records(grid)


async def test_a_transaction_that_an_early_part_decides_never_waits_there_with_later_locks(two_by_two):
    grid = await two_by_two()
    interruption = Interruption(grid.followers[0], DECIDE)
    first = await interruption.reached(grid.graph.write_batch(likes([A, D]), atomic=True))
    writes = likes([A, D]) + likes([A], 2)  # Its largest part is its first.
    second = asyncio.ensure_future(grid.followers[1].client.write_batch(writes, atomic=True))
    await until(lambda: grid.total("lock_waits"))
    interruption.go_on()
    await asyncio.wait_for(asyncio.gather(first, second), TIMEOUT_S / 2)
    assert await counts(grid.graph, [A, D], strong=True) == [2, 1]
    assert not grid.total("transactions_recovered")


async def test_only_writes_of_its_own_edges_wait_for_a_transaction(two_by_two):
    grid = await two_by_two()
    interruption, other = Interruption(grid.followers[0], DECIDE), grid.followers[1].client
    call = await interruption.reached(grid.graph.write_batch(likes(IDS), atomic=True))
    removal = asyncio.ensure_future(other.delete_assoc(LIKES, A, 1))
    await until(lambda: grid.total("lock_waits"))
    await other.write_batch(likes(IDS, 2), atomic=True)
    await other.add_assoc(LIKES, A, 3)
    for options in ({}, {"strong": True}):
        assert await counts(other, IDS, **options) == [2, 1, 1, 1]
    assert not removal.done()
    interruption.go_on()
    assert await removal and all(result.created for result in (await call).edges)
    assert await counts(other, IDS, strong=True) == [2, 2, 2, 2]


async def test_a_late_match_does_not_undo_an_inverse_that_is_ahead_of_its_primary(two_by_two):
    grid = await two_by_two()
    await grid.graph.add_assoc(FOLLOWS, A, D, b"old")
    interruption = Interruption(grid.followers[0], FINISH)
    await grid.graph.read_batch([], atomic=True)
    call = await interruption.reached(grid.graph.write_batch([put(FOLLOWS, A, D, data=b"new")], atomic=True))
    match, loop = of_match(FOLLOWED_BY, D, A), asyncio.get_running_loop()
    await grid.followers[1].follower.forwarder.deliver([match], loop.time() + 0.3)
    assert match.outcome.code and await grid.leaders[1].client.get_assoc_data(FOLLOWED_BY, D, A) == b"new"
    interruption.go_on()
    await call
    assert await grid.graph.get_assoc_data(FOLLOWS, A, D) == b"new"


async def test_a_large_transaction_is_finished_past_the_writes_that_wait_for_it(two_by_two):
    grid = await two_by_two()
    interruption = Interruption(grid.followers[0], FINISH)
    writes = [put(LIKES, A, to_id) for to_id in range(300)] + likes([D])
    call = await interruption.reached(grid.graph.write_batch(writes, atomic=True))
    removals = asyncio.gather(*[grid.graph.delete_assoc(LIKES, A, to_id) for to_id in range(200)])
    await until(lambda: grid.total("lock_waits") >= 128)
    interruption.go_on()
    await call
    assert all(await removals) and not grid.total("transactions_recovered")


async def test_a_write_that_names_an_inverse_edge_outlasts_a_failure_of_that_edges_database(two_by_two):
    grid, ids, failures = await two_by_two(), ids_in_quarters(1), [Unavailable("read-only")] * 3

    def fail_for_a_while():
        if failures:
            raise failures.pop()

    grid.leaders[1].term.stores["db1"].database.require_room_to_write = fail_for_a_while
    assert await grid.followers[0].call_basic("addAssoc", FOLLOWED_BY, ids[3], ids[0], "")
    assert not failures and await grid.graph.is_assoc(FOLLOWED_BY, ids[3], ids[0], strong=True)
