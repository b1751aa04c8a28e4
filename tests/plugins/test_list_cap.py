"""What the cap counts, and how exact it is."""

import asyncio
import random

import pytest

from tao import Denied, EdgeAction, EdgeWrite
from tao.plugins import Plugin
from tests.plugins.calling import add, kinds, pipeline, warnings_of
from tests.support.commands import Commands
from tests.support.lab import until

PUT, REMOVE, HIDE = EdgeAction.PUT, EdgeAction.REMOVE, EdgeAction.HIDE
RESTORE, CHANGE_TYPE = EdgeAction.RESTORE, EdgeAction.CHANGE_TYPE


def write(action, to_id, assoc_type=1, from_id=1, **fields):
    return EdgeWrite(action, assoc_type, from_id, to_id, **fields)


async def is_allowed(node, *writes, atomic=False):
    try:
        await node.client.write_batch(writes, atomic=atomic)
    except Denied:
        return False
    return True


async def test_a_full_list_takes_every_write_but_one_that_lengthens_it(lab, operator):
    leader, node = await lab.nodes(2)
    await node.client.write_batch(
        [write(PUT, 1), write(PUT, 2), write(PUT, 3, hidden=True), write(PUT, 4, 2)]
    )
    await operator.enable("list-cap", {"1": "2"}, leader, node)
    for writes in (
        [write(PUT, 9)],
        [write(PUT, 3)],
        [write(RESTORE, 3)],
        [write(CHANGE_TYPE, 4, 2, new_type=1)],
        [write(PUT, 9, 2), write(CHANGE_TYPE, 9, 2, new_type=1)],
        [write(REMOVE, 8), write(PUT, 9)],
        [write(REMOVE, 1, if_version=999), write(PUT, 9)],
        [write(REMOVE, 1, data=b"not valid here"), write(PUT, 9)],
        [write(REMOVE, 1), write(PUT, 8), write(PUT, 9)],
        [write(PUT, to_id, from_id=5) for to_id in range(3)],
    ):
        assert not await is_allowed(node, *writes), writes
        assert not await is_allowed(node, *writes, atomic=True), writes
    for writes in (
        [write(PUT, 1, data=b"new"), write(EdgeAction.TOUCH, 2)],
        [write(PUT, 7, hidden=True), write(RESTORE, 99)],
        [write(PUT, to_id, 2) for to_id in range(10, 20)],
        [write(PUT, 5), write(PUT, 5), write(REMOVE, 1)],
        [write(HIDE, 2), write(RESTORE, 3)],
        [write(CHANGE_TYPE, 3, new_type=2), write(CHANGE_TYPE, 4, 2, new_type=1)],
    ):
        assert await is_allowed(node, *writes), writes
        assert await node.client.get_assoc_count(1, 1) == 2
    assert warnings_of(node) == ""


async def test_a_list_that_is_over_its_cap_can_be_updated_and_shortened(lab, operator):
    node = await lab.node()
    await pipeline(node, *map(add, range(5)))
    await operator.enable("list-cap", {"1": "2"}, node)
    answers = await pipeline(node, add(0), ("deleteAssoc", 1, 1, 1), add(9), ("getAssocCount", 1, 1))
    assert kinds(answers) == [True, True, Denied, 4]
    assert answers[2].message.endswith("the list of type 1 from 1 may have at most 2 edges")


async def test_a_pipeline_gets_the_answers_that_its_calls_would_get_one_by_one(lab, operator):
    node, chooser = await lab.node(), random.Random(1)
    await operator.enable("list-cap", {"1": "5"}, node)
    calls, expected, members = [], [], set()
    for to_id in chooser.choices(range(12), k=200):
        if chooser.random() < 0.3:
            calls.append(("deleteAssoc", 1, 1, to_id))
            expected.append(to_id in members)
            members.discard(to_id)
        else:
            calls.append(add(to_id))
            expected.append(len(members | {to_id}) <= 5 or Denied)
            members |= {to_id} if expected[-1] is True else set()
    assert kinds(await pipeline(node, *calls)) == expected


async def test_connections_that_race_on_one_node_fill_a_list_exactly(lab, operator):
    leader, node = await lab.nodes(2)
    await operator.enable("list-cap", {"1": "10"}, leader, node)
    answers = await asyncio.gather(*(pipeline(node, add(to_id)) for to_id in range(60)))
    assert sum(each == [True] for each in answers) == 10
    assert await leader.client.get_assoc_count(1, 1, strong=True) == 10


async def test_two_nodes_that_race_can_each_take_the_last_place(lab, operator):
    nodes = leader, _ = await lab.nodes(2)
    await operator.enable("list-cap", {"1": "1"}, *nodes)
    passed = []

    class Last(Plugin):
        async def before_call(self, call, graph):
            passed.append(call)

    await operator.script(Last, *nodes, name="second")
    with leader.writes_held():
        racing = asyncio.gather(*(pipeline(node, add(to_id)) for to_id, node in enumerate(nodes)))
        await until(lambda: len(passed) == 2)
    assert await racing == [[True], [True]]
    assert kinds(await pipeline(leader, add(7), ("getAssocCount", 1, 1))) == [Denied, 2]


async def test_a_write_to_the_inverse_counts_too(lab, operator):
    node = await lab.node(lease_s=3)
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    await operator.enable("list-cap", {"1": "2"}, node)
    for other in (10, 11):
        await node.client.add_assoc(2, other, 1)
    with pytest.raises(Denied, match="type 1 from 1"):
        await node.client.add_assoc(2, 12, 1)
    assert await node.client.get_assoc_count(1, 1) == 2


async def test_lists_of_another_shard_are_capped_too(lab, operator):
    tao = Commands("--db", lab.url)
    await asyncio.to_thread(tao, "shard add s1")
    owner, node = await lab.node(), await lab.node(shard="s1")  # The new shard has no slots.
    await operator.enable("list-cap", {"1": "2"}, owner, node)
    assert kinds(await pipeline(node, *map(add, (1, 2, 3, 1)))) == [True, True, Denied, True]


async def test_a_change_of_type_that_an_inverse_forbids_makes_no_room(lab, operator):
    node = await lab.node(lease_s=3)
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    await operator.enable("list-cap", {"1": "1", "2": "1", "5": "1"}, node)
    assert await is_allowed(node, write(PUT, 10), write(PUT, 10, 5))
    for writes in (
        [write(CHANGE_TYPE, 10, new_type=7), write(PUT, 1, 2, from_id=11)],
        [write(CHANGE_TYPE, 1, 2, from_id=10, new_type=7), write(PUT, 2, 2, from_id=10)],
        [write(CHANGE_TYPE, 10, 5, new_type=1), write(PUT, 11, 5)],
        [write(CHANGE_TYPE, 20, 5, from_id=3, new_type=2), *(write(PUT, n, 5, from_id=3) for n in (1, 2))],
    ):
        assert not await is_allowed(node, *writes), writes
    counts = [await node.client.get_assoc_count(*key) for key in ((1, 1), (2, 10), (5, 1))]
    assert counts == [1, 1, 1]


async def test_a_hidden_edge_whose_removal_may_fail_counts_when_it_is_restored(lab, operator):
    node = await lab.node()
    await node.client.write_batch([write(PUT, 1), write(PUT, 2, hidden=True)])
    await operator.enable("list-cap", {"1": "1"}, node)
    for removal in (write(REMOVE, 2, if_version=999), write(CHANGE_TYPE, 2, new_type=3, if_version=999)):
        assert not await is_allowed(node, removal, write(RESTORE, 2))
    assert await node.client.get_assoc_count(1, 1) == 1


async def test_checks_take_no_room_and_a_timed_removal_makes_none(lab, operator):
    node = await lab.node()
    await node.client.write_batch([write(PUT, 1)])
    await operator.enable("list-cap", {"1": "1"}, node)
    checks = write(EdgeAction.CHECK, 1, if_exists=True), write(EdgeAction.CHECK, 9, if_version=0)
    assert await is_allowed(node, *checks, atomic=True)
    assert not await is_allowed(node, *checks, write(PUT, 9), atomic=True)
    assert not await is_allowed(node, write(REMOVE, 1, time=0, keep_newer=True), write(PUT, 9), atomic=True)
    assert await is_allowed(node, *checks, write(REMOVE, 1), write(PUT, 9), atomic=True)
