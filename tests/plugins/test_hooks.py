"""What each hook sees, and what it can and cannot change."""

import asyncio

import pytest

from follower.api.calls import CALLS, SessionCall, is_write
from tao import Denied, EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectQuery, ObjectWrite, to_values
from tao.plugins import READ_CALLS, WRITE_CALLS, Plugin, Refuse
from tests.plugins.calling import add, kinds, pipeline, warnings_of
from tests.support import raw
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.layouts import declare


def test_every_call_on_the_graph_can_be_hooked():
    public = {name: row for name, row in CALLS.items() if not name.startswith("peer")}
    assert {name for name, row in public.items() if is_write(row)} == WRITE_CALLS
    sessions = {name for name, row in public.items() if isinstance(row, SessionCall)}
    assert public.keys() - WRITE_CALLS - sessions - {"getClusterMap", "getNodeStats"} == READ_CALLS


async def test_a_refusal_among_joined_writes_stops_only_its_own_call(lab, operator):
    class OddOnly(Plugin):
        calls = ("addAssoc",)

        async def before_call(self, call, graph):
            await asyncio.sleep(0)
            if call.arguments.to_id % 2 == 0:
                raise Refuse("it is even")

    node = await lab.node()
    await operator.script(OddOnly, node)
    answers = await pipeline(
        node, *map(add, range(40)), ("deleteAssoc", 1, 1, 39), ("listAssoc", 1, 1, 0, 99)
    )
    assert kinds(answers) == [Denied, True] * 20 + [True, list(range(37, 0, -2))]
    assert answers[0].message == "refused by plugin first: it is even"
    assert node.counter("commits") < 10, "the writes were not joined"
    assert (node.counter("plugin_refusals"), warnings_of(node)) == (20, "")


async def test_every_kind_of_write_can_be_refused(lab, operator):
    class ReadOnly(Plugin):
        async def before_call(self, call, graph):
            raise Refuse(call.name)

    node = await lab.node()
    client, put = node.client, EdgeWrite(EdgeAction.PUT, 1, 1, 3)
    await client.add_assoc(1, 1, 2)
    await operator.script(ReadOnly, node)
    for name, call in {
        "writeBatch": lambda: client.write_batch([put], [ObjectWrite(ObjectAction.ADD, object_type=1)]),
        "writeAtomic": lambda: client.write_batch([put], atomic=True),
        "popAssocs": lambda: client.pop_assocs(1, 1),
        "clearAssocs": lambda: client.clear_assocs(1, 1),
        "purge": lambda: client.purge(1),
    }.items():
        with pytest.raises(Denied, match=name):
            await call()
    assert await client.list_assoc(1, 1, 0, 9, strong=True) == [2]
    assert node.counter("plugin_refusals") == 5, "a refusal was tried again"


async def test_hits_leave_the_fast_path_only_while_a_plugin_hooks_reads(lab, operator):
    seen = []

    class OfWrites(Plugin):
        async def before_call(self, call, graph):
            seen.append(call.name)

    class OfCounts(Plugin):
        calls = ("getAssocCount",)

        async def before_call(self, call, graph):
            seen.append(call.arguments.from_id)

    async def fast_hits():
        before = node.listener.hits.answered
        assert await asyncio.to_thread(lambda: [stock.getAssocCount(1, 7) for _ in range(3)]) == [0] * 3
        return node.listener.hits.answered - before

    node = await lab.node()
    with raw.connect(node.address) as stock:  # It stays open through the changes.
        await fast_hits()
        await operator.script(OfWrites, node)
        assert (await fast_hits(), seen) == (3, [])
        await operator.script(OfCounts, node, name="second")
        assert (await fast_hits(), seen) == (0, [7, 7, 7])
        await operator.disable("second", node)
        assert (await fast_hits(), seen) == (3, [7, 7, 7])


async def test_a_call_is_hooked_where_it_arrives_and_its_commit_on_the_leader(lab, operator):
    before, after, commits = [], [], []

    class Watcher(Plugin):
        async def before_call(self, call, graph):
            before.append((self, call.name, call.token))
            if call.arguments.to_id == 9:
                raise Refuse

        async def after_call(self, call, outcome):
            after.append((outcome.error and outcome.error.code, [each.applied for each in outcome.results]))

        async def after_commit(self, writes):
            commits.extend((self, each.write.action, each.write.to_id) for each in writes)

    leader, follower = await lab.nodes(2)
    await operator.script(Watcher, leader, follower)
    for call in (add(2), add(9), ("deleteAssoc", 1, 1, 5), ("deleteAssoc", 1, 1, 2)):
        await pipeline(follower, call)
    await until(lambda: len(after) == 4 and len(commits) == 2)
    assert [each[1:] for each in before] == [("addAssoc", "(anonymous)")] * 2 + [
        ("deleteAssoc", "(anonymous)")
    ] * 2
    assert after == [(None, [True]), (ErrorCode.DENIED, []), (None, [False]), (None, [True])]
    assert [each[1:] for each in commits] == [(EdgeAction.PUT, 2), (EdgeAction.REMOVE, 2)]
    assert commits[0][0] is not before[0][0]


async def test_a_pair_is_committed_once_under_its_primary_direction(lab, operator):
    commits = []

    class Feed(Plugin):
        async def after_commit(self, writes):
            commits.extend(each.write for each in writes)

    node = await lab.node(lease_s=3)
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    await operator.script(Feed, node)
    await pipeline(node, add(5, assoc_type=2, from_id=6))
    await pipeline(node, add(0, assoc_type=3))
    await until(lambda: commits and commits[-1].assoc_type == 3)
    assert commits[:-1] == [EdgeWrite(EdgeAction.PUT, 1, 5, 6, b"")]


async def test_a_hook_cannot_change_a_call(lab, operator):
    class Meddler(Plugin):
        async def before_call(self, call, graph):
            call.arguments.request.edges[0].to_id = 666
            call.arguments.request.objects[0].fields.clear()
            call.edges[0].to_id = 666

    node = await lab.node()
    await operator.script(Meddler, node)
    put = ObjectWrite(ObjectAction.PUT, 5, 1, to_values({"a": 1}))
    await node.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 1, 2)], [put])
    assert await node.client.list_assoc(1, 1, 0, 9) == [2]
    assert (await node.client.get_object(5)).fields == {"a": 1}
    assert "raised AttributeError in before_call" in warnings_of(node)


@pytest.mark.parametrize("ended_by", ["the sweep", "a removal", "a new object"])
async def test_expiry_is_committed_once_as_a_removal(lab, operator, ended_by):
    commits = []

    class Feed(Plugin):
        async def after_commit(self, writes):
            commits.extend((each.write.action.name, each.write.id, each.result.applied) for each in writes)

    node = await lab.node(sweep_interval_s=0.05 if ended_by == "the sweep" else 3600)
    await operator.script(Feed, node)
    await node.client.put_object(5, 1, {}, expires_at=1)
    expected = [("PUT", 5, True), ("REMOVE", 5, True)]
    if ended_by == "a removal":
        assert not await node.client.delete_object(5)
    elif ended_by == "a new object":
        await node.client.add_object(1, id=5)
        expected.append(("ADD", 5, True))
    await until(lambda: len(commits) >= len(expected))
    await node.client.put_object(6, 1, {})
    await until(lambda: commits[-1][1] == 6)
    assert commits[:-1] == expected


async def test_hooks_see_checks_atomic_reads_and_finds_but_no_entry(lab, operator):
    calls, committed = [], []

    class Watching(Plugin):
        calls = ("writeAtomic", "readAtomic", "findObject")

        async def before_call(self, call, graph):
            calls.append((call.name, [write.action for write in call.edges]))

        async def after_commit(self, writes):
            committed.extend(each.write for each in writes)

    declare(lab.url, unique=[(1, "name", False)])
    node = await lab.node()
    await operator.script(Watching, node)
    check = EdgeWrite(EdgeAction.CHECK, 1, 1, 2, if_version=0)
    user = ObjectWrite(ObjectAction.PUT, 7, 1, to_values({"name": "a"}))
    await node.client.write_batch([check], [user], atomic=True)
    await node.client.read_batch([ObjectQuery(7)], atomic=True)
    await node.client.find_object(1, "name", "a")
    assert calls == [("writeAtomic", [EdgeAction.CHECK]), ("readAtomic", []), ("findObject", [])]
    assert await until(lambda: committed) == [user]
