"""Single writes of different callers share a delivery, and each still gets what is its own."""

import asyncio
from time import monotonic

import pytest

from follower.writes.pending import PendingWrites
from tao.messages.public import EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectWrite
from tao.model.slots import SLOT_COUNT, slot_of
from tao.routing.actions import MATCH
from tests.support.commands import Commands
from tests.support.lab import TIMEOUT_S, until


def submit(node, write, within_s=TIMEOUT_S):
    async def written():
        call = PendingWrites([write], False, None, None)
        await node.follower.handlers.writes.commit(call, monotonic() + within_s)
        return call

    return asyncio.create_task(written())


def watch(leader, *, of_matches=False):
    """The operations of each request of this kind that the leader gets."""
    requests, write = [], leader.term.write

    def watched(operations):
        if (operations[0].action == MATCH) == of_matches:
            requests.append(operations)
        return write(operations)

    leader.term.write = watched
    return requests


async def test_edges_and_objects_share_a_request_and_find_their_own_results(lab):
    leader, follower = await lab.nodes(2)
    commits = watch(leader)
    writes = [
        ObjectWrite(ObjectAction.PUT, 1, 1),
        EdgeWrite(EdgeAction.PUT, 1, 2, 3),
        EdgeWrite(EdgeAction.REMOVE, 1, 4, 5),
    ]
    written = await asyncio.gather(*(submit(follower, write) for write in writes))
    assert [len(each) for each in commits] == [3]
    assert [each.was_applied() for each in written] == [True, True, False]
    assert [set(each.sequences()) for each in written] == [{slot_of(id_)} for id_ in (1, 2, 4)]


async def test_a_write_to_a_slot_that_is_away_does_not_hold_up_its_batch(lab):
    leader = await lab.node()
    away, here = 1, 2
    await leader.term.withhold(range(slot_of(away), slot_of(away) + 1))
    commits = watch(leader)
    calls = [submit(leader, EdgeWrite(EdgeAction.PUT, 1, away if n % 2 else here, n)) for n in range(20)]
    replies = await asyncio.wait_for(asyncio.gather(*calls[::2]), TIMEOUT_S / 2)
    assert len(commits[0]) == 20 and not any(call.done() for call in calls[1::2])
    assert all(set(written.sequences()) == {slot_of(here)} for written in replies)
    await leader.term.withhold(range(0))
    assert all(written.was_applied() for written in await asyncio.gather(*calls))
    assert [await leader.client.get_assoc_count(1, id_) for id_ in (away, here)] == [10, 10]


@pytest.mark.parametrize("assoc_type", [1, 2], ids=["primary", "other direction"])
async def test_an_inverse_whose_slot_is_away_does_not_hold_up_its_batch(lab, assoc_type):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    leader, follower = await lab.nodes(2)
    await leader.term.withhold(range(slot_of(9), slot_of(9) + 1))
    ends = [(1, 8), (2, 9)] if assoc_type == 1 else [(8, 1), (9, 2)]
    free, held = (submit(follower, EdgeWrite(EdgeAction.PUT, assoc_type, *each)) for each in ends)
    assert set((await free).sequences()) == {slot_of(1), slot_of(8)}
    await until(lambda: lab.rows("SELECT from_id, to_id FROM tao_outbox") == [(2, 9)])
    assert not held.done()
    await leader.term.withhold(range(0))
    assert set((await held).sequences()) == {slot_of(2), slot_of(9)}
    assert (await held).results()[0].id == await follower.client.get_assoc(assoc_type, *ends[1])
    assert await follower.client.list_assoc(2, 9, 0, 5) == [2]


async def test_inverses_on_another_shard_are_batched_on_both_sides(lab):
    for command in (("type", "set", 1, "--inverse", 2), ("shard", "add", "s1")):
        await asyncio.to_thread(Commands("--db", lab.url), *command)
    first, second = await lab.node(), await lab.node(shard="s1")
    await asyncio.to_thread(Commands("--db", lab.url), "shard rebalance --yes")
    for node in (first, second):
        await until(
            lambda node=node: (
                node.watcher.poll_soon()
                or sum(map(node.follower.router.owns, range(SLOT_COUNT))) == SLOT_COUNT // 2
            )
        )
        await node.settle()
    here, there = (
        [id_ for id_ in range(100) if node.follower.router.owns(slot_of(id_))] for node in (first, second)
    )
    commits, matches = watch(first), watch(second, of_matches=True)
    writes = [EdgeWrite(EdgeAction.PUT, 1, *ends) for ends in zip(here[:20], there, strict=False)]
    written = await asyncio.gather(*(submit(first, write) for write in writes))
    assert all(each.was_applied() for each in written)
    assert (len(commits[0]), len(matches[0])) == (20, 20)
    await until(lambda: lab.rows("SELECT COUNT(*) FROM tao_outbox") == [(0,)])
    assert lab.rows("SELECT COUNT(*) FROM tao_edge") == [(40,)]


async def test_a_crash_reaches_every_caller(lab):
    leader = await lab.node()
    leader.term.write = None
    writes = [EdgeWrite(EdgeAction.PUT, 1, 2, n) for n in range(5)]
    written = await asyncio.gather(*(submit(leader, write, within_s=1) for write in writes))
    assert {each.results()[0].error.code for each in written} == {ErrorCode.OUTCOME_UNKNOWN}
