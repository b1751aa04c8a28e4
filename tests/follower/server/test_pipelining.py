"""Many calls on one connection, to real nodes."""

import asyncio
from time import monotonic

import pytest

from tao.messages import public as m
from tao.model.slots import slot_of
from tao.model.tickets import Demands
from tests.follower.access.examples import code_of
from tests.follower.server.serving import pipelined, send_all
from tests.support.commands import Commands
from tests.support.lab import until


@pytest.mark.parametrize("lists", [1, 4, 320])
@pytest.mark.parametrize("through", ["leader", "follower"])
async def test_writes_share_commits_and_keep_their_order(lab, through, lists):
    leader, follower = await lab.nodes(2)
    writes = [("addAssoc", 1, n % lists, -n, b"") for n in range(320)]
    *applied, first_list = await pipelined(
        leader if through == "leader" else follower, [*writes, ("listAssoc", 1, 0, 0, 1000)]
    )
    assert applied == [True] * 320 and first_list == [-n for n in range(0, 320, lists)][::-1]
    assert leader.counter("commits") <= 32


async def test_each_call_in_a_shared_commit_gets_its_own_outcome_and_ticket(lab):
    node = await lab.node()
    put = m.EdgeWrite(m.EdgeAction.PUT, 1, 1, 5)
    batch = m.WriteRequest(
        [put, m.EdgeWrite(m.EdgeAction.PUT, 1, 2, 5)], [m.ObjectWrite(m.ObjectAction.PUT, 3, 1)]
    )
    replies = await pipelined(
        node,
        [
            ("deleteAssoc", 1, 1, 5),
            ("writeBatch", batch),
            ("addAssoc", 1, 1, 6, bytes(70_000)),
            ("writeBatch", m.WriteRequest([m.EdgeWrite(m.EdgeAction.PUT, 1, 1, 5, if_version=0)])),
            ("deleteAssoc", 1, 1, 5),
            ("isAssoc", 1, 1, 5),
        ],
    )
    assert (replies[0], code_of(replies[2]), replies[4], replies[5]) == (
        False,
        "INVALID_ARGUMENT",
        True,
        False,
    )
    assert [each.applied for each in replies[1].edges + replies[1].objects] == [True] * 3
    assert replies[3].edges[0].error.code == m.ErrorCode.CONFLICT
    assert set(Demands.of([replies[1].ticket]).sequences) == set(map(slot_of, (1, 2, 3)))
    assert set(Demands.of([replies[3].ticket]).sequences) == {slot_of(1)}


async def test_reads_see_the_writes_before_them_and_none_after_in_both_directions_of_a_pair(lab):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    _, follower = await lab.nodes(2)
    await follower.client.get_assoc_count(2, 0)
    calls, expected = [], []
    for n in range(1, 21):
        calls += [
            ("getAssocCount", 2, 0),
            ("addAssoc", 1, n, 0, b""),
            ("addAssoc", 1, -n, 0, b""),
            ("listAssoc", 2, 0, 0, 2),
        ]
        expected += [2 * n - 2, True, True, [-n, n]]
    assert await pipelined(follower, calls) == expected


async def test_deadlines_count_from_arrival(lab):
    await lab.node()
    node = await lab.node(request_timeout_s=0.5)
    node.fetched.hold()
    calls = [("getAssocCount", 1, n % 2) for n in range(60)] + [("addAssoc", 1, 1, 1, b"")]
    began = monotonic()
    assert set(map(code_of, await pipelined(node, calls))) == {"UNAVAILABLE"}
    assert monotonic() - began < 10  # One after another, they would take 30 s.
    assert not lab.rows("SELECT 1 FROM tao_edge")


async def test_out_of_order_a_hit_passes_the_calls_that_wait(lab):
    _, node = await lab.nodes(2)
    await node.client.get_assoc_count(1, 0)
    node.fetched.hold()
    misses = [("getAssocCount", 1, n) for n in range(1, 1001)]
    client = await send_all(
        node, [("setConnectionOptions", m.ConnectionOptions(True)), *misses, ("getAssocCount", 1, 0)]
    )
    (seqid, options), hit = [await client.receive() for _ in range(2)]
    assert (seqid, options.out_of_order, hit) == (0, True, (1001, 0))
    await until(lambda: node.counter("cache_misses") == 1001, "every miss to start")
    node.fetched.release()
    assert sorted([await client.receive() for _ in misses]) == [(n, 0) for n in range(1, 1001)]
    client.writer.close()
