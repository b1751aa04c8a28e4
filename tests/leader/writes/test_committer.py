"""Group commit on a real database, with the next transaction held until a batch has gathered."""

import asyncio

import pytest

from leader.writes.transaction import SqlTransaction
from tao import EdgeAction, EdgeWrite, ErrorCode, OutcomeUnknown, Overloaded
from tests.support.lab import TIMEOUT_S, until

LIST = (1, 7)


async def submit(node, to_id, within_s=TIMEOUT_S):
    [outcome] = await node.submit([EdgeWrite(EdgeAction.PUT, *LIST, to_id)], within_s)
    return outcome


async def gather_batch(node, to_ids, within_s=TIMEOUT_S):
    """One write that is in a transaction, and then these in the queue behind it."""
    first = asyncio.create_task(submit(node, 0, within_s))
    await asyncio.sleep(0)
    await until(lambda: node.store.writes.queued == 0)
    rest = [asyncio.create_task(submit(node, to_id, within_s)) for to_id in to_ids]
    await asyncio.sleep(0)
    assert node.store.writes.queued == len(rest)
    return [first, *rest]


def stored(lab):
    to_ids = [to_id for (to_id,) in lab.rows("SELECT to_id FROM tao_edge ORDER BY seq")]
    assert lab.rows("SELECT edge_count FROM tao_list") == [(len(to_ids),)]
    return to_ids


async def test_writes_that_wait_share_a_transaction_and_keep_their_order(lab):
    node = await lab.node()
    with node.writes_held():
        writes = await gather_batch(node, range(1, 50))
    await asyncio.gather(*writes)
    assert node.counter("commits") == 2
    assert stored(lab) == list(range(50))


async def test_one_bad_write_does_not_fail_its_batch_mates(lab):
    lab.rows(
        "CREATE TRIGGER unlucky BEFORE INSERT ON tao_edge WHEN NEW.to_id = 13"
        " BEGIN SELECT RAISE(ABORT, 'unlucky'); END"
    )
    node = await lab.node()
    assert await node.client.list_assoc(*LIST, 0, 100) == []
    with node.writes_held():
        writes = await gather_batch(node, range(1, 20))
    errors = [outcome.error() for outcome in await asyncio.gather(*writes)]

    bad = errors.pop(13)
    assert bad.code == ErrorCode.INVALID_ARGUMENT and "unlucky" in bad.message
    assert not any(errors)
    assert stored(lab) == [to_id for to_id in range(20) if to_id != 13]
    assert await node.client.list_assoc(*LIST, 0, 100) == stored(lab)[::-1]


async def test_a_full_queue_sheds_writes_and_still_serves_reads(lab):
    node = await lab.node(max_queued_writes=3)
    with node.writes_held():
        writes = await gather_batch(node, [1, 2, 3])
        with pytest.raises(Overloaded, match="write queue of database db0"):
            await node.call_basic("addAssoc", *LIST, 4, b"")
        assert await node.client.get_assoc_count(*LIST) == 0
    await asyncio.gather(*writes)
    assert await node.client.add_assoc(*LIST, 5)
    assert stored(lab) == [0, 1, 2, 3, 5]


async def test_misses_beyond_the_bound_are_shed(lab):
    node = await lab.node(max_queued_reads=3)
    with pytest.raises(Overloaded):
        await node.call_basic("multiGetCount", 1, list(range(100, 110)))
    assert len(await node.call_basic("multiGetCount", 1, [1, 2, 3])) == 3


async def test_at_the_deadline_only_a_write_that_had_begun_is_in_doubt(lab):
    node = await lab.node()
    with node.writes_held():
        begun, queued = await gather_batch(node, [1], within_s=0.5)
        assert (await begun).code == ErrorCode.OUTCOME_UNKNOWN
        assert (await queued).code == ErrorCode.UNAVAILABLE
    await submit(node, 2)
    assert stored(lab) == [2]  # Even the one in doubt cannot land once its time is up.


@pytest.mark.parametrize("was_committed", [True, False])
async def test_a_commit_that_was_not_confirmed_is_settled_and_seen_on_every_node(
    lab, monkeypatch, was_committed
):
    leader, follower = await lab.nodes(2)
    for node in (leader, follower):
        assert await node.client.get_assoc_count(*LIST) == 0
    run = leader.store.writers.run

    async def lose_the_reply(script):
        if not isinstance(getattr(script, "__self__", None), SqlTransaction):
            return await run(script)
        monkeypatch.undo()
        if was_committed:
            await run(script)
        raise OutcomeUnknown("the reply was lost")

    monkeypatch.setattr(leader.store.writers, "run", lose_the_reply)
    outcome = await submit(leader, 1)
    assert outcome.applied and outcome.created and leader.store.writers.run == run
    await follower.catch_up(leader)
    for node in (follower, leader):
        assert await node.client.get_assoc_count(*LIST) == 1


async def test_times_do_not_go_backwards_when_the_clock_does(lab):
    node = await lab.node()
    await node.client.add_assoc(*LIST, 1)
    # As if the database's clock had been an hour fast for that write.
    lab.rows("UPDATE tao_edge SET time_ms = time_ms + 3600000")
    lab.rows("UPDATE tao_list SET last_time = last_time + 3600000")
    await node.client.add_assoc(*LIST, 2)
    assert await node.client.list_assoc(*LIST, 0, 10) == [2, 1]
