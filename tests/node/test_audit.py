"""Each node compares cached entries with the database."""

import asyncio

import pytest

from tao import EdgeAction, EdgeWrite
from tao.node.audit import PATIENCE_ROUNDS
from tests.node.monitoring.scraping import metrics
from tests.support import wait_until
from tests.support.lab import until

EDGES = 120  # More than one round compares.
ROW = "assoc_type = 1 AND from_id = 7 AND to_id"
COPY = "SELECT slot, assoc_type, from_id, 999, 1, 0, 5, 1, 0, 0, data FROM tao_edge"


async def rounds(node, count):
    for _ in range(count):
        await node.audit.check(4)


async def page(node):
    edges = (await node.client.page_assocs(1, 7, limit=200)).items
    return [(edge.to_id, edge.rank) for edge in edges], await node.client.get_assoc_count(1, 7)


async def until_found(node):
    async def has_found():
        await node.audit.check(4)
        return node.audit.mismatches

    await until(has_found, "the audit to find a difference")


@pytest.mark.parametrize(
    "edit",
    [
        f"DELETE FROM tao_edge WHERE {ROW} = 3",
        f"UPDATE tao_edge SET edge_rank = 9 WHERE {ROW} = 60",
        f"INSERT INTO tao_edge {COPY} WHERE {ROW} = 3",
        "UPDATE tao_list SET edge_count = 1",
    ],
    ids=["a removal", "a change", "an oldest edge", "the count"],
)
async def test_an_edit_to_a_cached_list_is_found_and_mended_on_every_node(lab, edit):
    nodes = leader, follower = await lab.nodes(2)
    await follower.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 7, to_id) for to_id in range(EDGES)])
    await page(follower)
    await rounds(follower, 20)
    assert follower.audit.checked and not follower.audit.mismatches
    lab.rows(edit)
    await until_found(follower)
    stored = lab.rows("SELECT to_id, edge_rank FROM tao_edge ORDER BY time_ms DESC, seq DESC")
    for node in nodes:
        assert await page(node) == ([tuple(row) for row in stored], len(stored))
    await rounds(follower, 20)
    await rounds(leader, 20)
    assert (follower.audit.mismatches, leader.audit.mismatches) == (1, 0)


@pytest.mark.parametrize(
    ("edit", "fields"),
    [("UPDATE tao_object SET data = X'81a16e02'", {"n": 2}), ("DELETE FROM tao_object", None)],
)
async def test_an_edit_to_a_cached_object_is_found_and_mended(lab, edit, fields):
    nodes = _, follower = await lab.nodes(2)
    id_ = await follower.client.add_object(1, {"n": 1})
    assert (await follower.client.get_object(id_)).fields == {"n": 1}
    lab.rows(edit)
    await until_found(follower)
    for node in nodes:
        found = await node.client.get_object(id_)
        assert (found and found.fields) == fields


async def test_an_event_that_is_late_raises_no_alarm(lab):
    leader, follower = await lab.nodes(2)
    assert await follower.client.list_assoc(1, 7, 0, 10) == []
    follower.pulled.hold()
    await leader.client.add_assoc(1, 7, 1)
    await follower.pulled.holding()
    await rounds(follower, PATIENCE_ROUNDS - 1)
    follower.pulled.release()
    await follower.catch_up(leader)
    await rounds(follower, 2 * PATIENCE_ROUNDS)
    assert not follower.audit.mismatches


async def test_writes_raise_no_alarm_and_the_audit_counts_as_no_read(lab):
    nodes = leader, follower = await lab.nodes(2)
    id_ = await leader.client.add_object(1, {"n": 0})
    await page(follower), await follower.client.get_object(id_)

    async def write():
        for step in range(60):
            await leader.client.add_assoc(1, 7, step % 9)
            await leader.client.delete_assoc(1, 7, step % 5)
            await leader.client.update_object(id_, {"n": step})

    writing, misses = asyncio.ensure_future(write()), follower.counter("fills")
    while not writing.done():
        await asyncio.gather(*(rounds(node, 1) for node in nodes))
        await follower.catch_up(leader)
    await writing
    assert all(node.audit.checked > 10 and not node.audit.mismatches for node in nodes)
    assert follower.counter("fills") == misses


def test_a_running_node_audits_by_itself(cluster_url, rows, start_node):
    node = start_node(cluster_url, audit_per_s=None, http="127.0.0.1:0")
    with node.thrift() as stock:
        for to_id in (1, 2):
            stock.addAssoc(1, 7, to_id, b"")
        assert stock.listAssoc(1, 7, 0, 10) == [2, 1]
        rows(f"DELETE FROM tao_edge WHERE {ROW} = 2")
        wait_until(lambda: stock.listAssoc(1, 7, 0, 10) == [1], "the edit to be found")
        assert stock.getAssocCount(1, 7) == 1
    assert metrics(node)["tao_audit_mismatches_total"] == 1 and "list (1, 7) differs" in node.log
