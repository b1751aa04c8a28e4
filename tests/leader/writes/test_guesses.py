"""A write skips its read when the leader knows the rows, and does only what a read would have led to."""

import asyncio
import time
from contextlib import closing
from itertools import count

import pytest

from tao import EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectWrite, to_values
from tao.catalog.setup import init_cluster
from tao.model.slots import slot_of
from tao.model.values import pack_fields
from tao.routing.actions import REFUSED
from tests.support.commands import Commands
from tests.support.lab import TIMEOUT_S, until
from tests.support.proxy import Proxy
from tests.support.rows import Rows

ID = 7
ADD, TOUCH, REMOVE = (
    EdgeWrite(action, 1, ID, to_id)
    for action, to_id in ((EdgeAction.PUT, 9), (EdgeAction.TOUCH, 1), (EdgeAction.REMOVE, 1))
)
INCREMENT = ObjectWrite(ObjectAction.INCREMENT, ID, fields=to_values({"n": 1}))
TABLES = ("tao_edge", "tao_list", "tao_object")


@pytest.fixture
def url(mysql_url):
    init_cluster(mysql_url)
    return mysql_url


@pytest.fixture
def sql(url):
    with closing(Rows(url)) as rows:
        yield rows


@pytest.fixture
def proxy(url):
    with Proxy.to_database(url) as proxy:
        yield proxy


async def cache(node, id_=ID):
    await node.client.list_assoc(1, id_, 0, 10)
    await node.client.get_object(id_)


async def knowing_leader(lab, url):
    """It has cached a list of the edges 1 and 2, and an object."""
    node = await lab.node(db=url)
    edges = [EdgeWrite(EdgeAction.PUT, 1, ID, to_id, b"\xff'") for to_id in (1, 2)]
    await node.client.write_batch(edges, [ObjectWrite(ObjectAction.PUT, ID, 1, to_values({"n": 1}))])
    await cache(node)
    return node


async def commit(node, *writes, within_s=TIMEOUT_S):
    """The outcomes, and whether the read was skipped."""
    committer = node.store.committer
    before = committer.commits_without_read
    outcomes = await node.submit(writes, within_s)
    return outcomes, committer.commits_without_read > before


async def skips_its_read(node, *writes):
    """A guess is also wrong if this machine stalls, so a test that needs a right one tries again."""
    return (await commit(node, *writes))[1]


async def test_each_kind_of_write_to_cached_rows_skips_its_read(lab, url, sql):
    node, ids = await lab.node(db=url), count()
    began_ms = time.time_ns() // 10**6

    async def all_skip_it():
        await cache(node, id_ := next(ids))
        writes = [
            EdgeWrite(EdgeAction.PUT, 1, id_, 1, b"\xff'"),
            EdgeWrite(EdgeAction.PUT, 1, id_, 2),
            EdgeWrite(EdgeAction.PUT, 1, id_, 3),
            EdgeWrite(EdgeAction.TOUCH, 1, id_, 1),
            EdgeWrite(EdgeAction.SET_RANK, 1, id_, 1, rank=-5),
            EdgeWrite(EdgeAction.PUT, 1, id_, -(2**63), b"\0", time=2**63 - 1),
            EdgeWrite(EdgeAction.HIDE, 1, id_, 2),
            EdgeWrite(EdgeAction.REMOVE, 1, id_, 3),
            ObjectWrite(ObjectAction.PUT, id_, 1),
            ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"n": 1})),
            ObjectWrite(ObjectAction.REMOVE, id_),
            ObjectWrite(ObjectAction.ADD, id_, 2, ttl_ms=10**6),
        ]
        return all([await skips_its_read(node, write) for write in writes]) and [id_]

    [id_] = await until(all_skip_it, "every kind of write to skip its read")
    rows = sql(f"SELECT to_id, edge_rank, hidden, data FROM tao_edge WHERE from_id = {id_} ORDER BY to_id")
    assert rows == [(-(2**63), 0, 0, b"\0"), (1, -5, 0, b"\xff'"), (2, 0, 1, b"")]
    [(edges, last_time)] = sql(f"SELECT edge_count, last_time FROM tao_list WHERE from_id = {id_}")
    assert edges == 2 and began_ms <= last_time <= time.time_ns() // 10**6
    assert sql(f"SELECT object_type, expires_ms - created_ms FROM tao_object WHERE id = {id_}") == [
        (2, 10**6)
    ]


async def test_the_first_writes_to_a_slot_and_both_directions_of_an_edge_skip_it_too(lab, url, sql):
    await asyncio.to_thread(Commands("--db", url), "type set 1 --inverse 2")
    node, ids = await knowing_leader(lab, url), count(100)

    async def first_write():
        await cache(node, id_ := next(ids))
        await node.client.get_assoc_count(2, -id_)
        return await skips_its_read(
            node, EdgeWrite(EdgeAction.PUT, 1, id_, -id_), ObjectWrite(ObjectAction.PUT, id_, 1)
        )

    await until(first_write, "the fences' counters to be known")
    [(forward, backward)] = sql("SELECT SUM(assoc_type = 1), SUM(assoc_type = 2) FROM tao_edge")
    assert forward == backward and sql("SELECT * FROM tao_outbox") == []


EDITS = {
    "edge added": ("UPDATE tao_edge SET to_id = 9 WHERE to_id = 2", [ADD]),
    "edge removed, and written": ("DELETE FROM tao_edge WHERE to_id = 1", [TOUCH]),
    "edge removed twice": ("DELETE FROM tao_edge WHERE to_id = 1", [REMOVE]),
    "edge removed twice, and another added": ("DELETE FROM tao_edge WHERE to_id = 1", [REMOVE, ADD]),
    "edge added, and removed": (
        "UPDATE tao_edge SET to_id = 5 WHERE to_id = 2",
        [EdgeWrite(EdgeAction.REMOVE, 1, ID, 5)],
    ),
    "edge added, and touched beside an addition": (
        "UPDATE tao_edge SET to_id = 5 WHERE to_id = 2",
        [EdgeWrite(EdgeAction.TOUCH, 1, ID, 5), ADD],
    ),
    "edge's data": ("UPDATE tao_edge SET data = 'by hand'", [TOUCH]),
    "edge's rank": ("UPDATE tao_edge SET edge_rank = 3", [TOUCH]),
    "edge hidden": ("UPDATE tao_edge SET hidden = 1", [REMOVE]),
    "count": ("UPDATE tao_list SET edge_count = 50", [ADD]),
    "list removed": ("DELETE FROM tao_list", [ADD]),
    "list removed, beside a removal": ("DELETE FROM tao_list", [REMOVE]),
    "list's time": ("UPDATE tao_list SET last_time = 1 << 60", [ADD]),
    "object's fields": (f"UPDATE tao_object SET data = X'{pack_fields({'n': 40}).hex()}'", [INCREMENT]),
    "object expired": ("UPDATE tao_object SET expires_ms = 5", [INCREMENT]),
    "object removed": ("DELETE FROM tao_object", [INCREMENT]),
    "object removed, beside an edge": ("DELETE FROM tao_object", [ADD, INCREMENT]),
    "sequence": ("UPDATE tao_fence SET last_sequence = last_sequence + 100 WHERE slot = :slot", [ADD]),
    "edge number": ("UPDATE tao_fence SET last_edge_number = 100 WHERE slot = :slot", [ADD]),
}


@pytest.mark.parametrize(("edit", "writes"), EDITS.values(), ids=EDITS)
async def test_after_an_edit_by_hand_the_rows_are_read(lab, url, sql, edit, writes):
    node = await knowing_leader(lab, url)
    assert sql(edit, slot=slot_of(ID))
    outcomes, skipped = await commit(node, *writes)
    assert not skipped and not any(outcome.code for outcome in outcomes)
    await node.client.invalid(1, ID)
    visible = [to_id for (to_id,) in sql("SELECT to_id FROM tao_edge WHERE hidden = 0 ORDER BY to_id")]
    assert sorted(await node.client.list_assoc(1, ID, 0, 10)) == visible
    assert await node.client.get_assoc_count(1, ID) == len(visible)


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE tao_fence SET epoch = epoch + 1",
        "UPDATE tao_fence SET generation = generation + 1",
        "UPDATE tao_fence SET state = 2",
        "DELETE FROM tao_fence",
    ],
)
async def test_a_fence_that_has_changed_stops_a_write_that_did_not_read_it(lab, url, sql, edit):
    node = await knowing_leader(lab, url)
    before = [sql(f"SELECT * FROM {table}") for table in TABLES]
    sql(f"{edit} WHERE slot = {slot_of(ID)}")
    outcomes, _ = await commit(node, ADD, INCREMENT)
    assert [outcome.code for outcome in outcomes] == [REFUSED] * 2
    assert [sql(f"SELECT * FROM {table}") for table in TABLES] == before


async def test_a_write_that_changes_nothing_has_its_fence_checked_too(lab, url, sql):
    node, other = await knowing_leader(lab, url), ID + 1
    absent = EdgeWrite(EdgeAction.TOUCH, 1, other, 5)
    await cache(node, other)
    await until(lambda: skips_its_read(node, TOUCH, absent), "the pair to skip its read")
    sql(f"UPDATE tao_fence SET epoch = epoch + 1 WHERE slot = {slot_of(other)}")
    outcomes, _ = await commit(node, TOUCH, absent)
    assert [outcome.code for outcome in outcomes] == [0, REFUSED]


async def test_a_slot_that_is_being_copied_logs_its_writes(lab, url, sql):
    node = await knowing_leader(lab, url)
    sql(f"UPDATE tao_fence SET state = 1 WHERE slot = {slot_of(ID)}")
    for write in (ADD, TOUCH):
        assert not await skips_its_read(node, write)
    assert sql("SELECT to_id FROM tao_move_log WHERE kind = 2 ORDER BY to_id") == [(1,), (9,)]


async def test_a_read_only_server_takes_no_write_even_from_root(lab, start_mysql):
    mysql = start_mysql()
    init_cluster(url := mysql.create_database())
    node = await knowing_leader(lab, url)
    mysql.execute("SET GLOBAL read_only = 1")
    [outcome] = await node.submit([ADD])
    assert outcome.code == ErrorCode.UNAVAILABLE and "read-only" in outcome.message
    assert await node.client.list_assoc(1, ID, 0, 10, strong=True) == [2, 1]


async def test_a_transaction_that_arrives_after_its_leader_gave_up_cannot_commit(lab, proxy, sql):
    """Unlike one that has read, it holds no lock for the leader to wait for."""
    node = await knowing_leader(lab, proxy.url)
    trap = proxy.hold_commit(has_read=False)
    writing = node.submit([ADD])
    await until(lambda: trap.sprung)
    trap.hang_up()
    assert (await writing)[0].created  # The leader has found that it was not committed, and has run it again.
    assert (await node.submit([EdgeWrite(EdgeAction.REMOVE, 1, ID, 9)]))[0].applied
    assert await node.client.list_assoc(1, ID, 0, 10) == [2, 1]
    trap.release()
    assert not await asyncio.to_thread(trap.succeeded)
    assert sql("SELECT to_id FROM tao_edge ORDER BY to_id") == [(1,), (2,)]


async def test_a_connection_that_was_closed_while_idle_leaves_no_write_in_doubt(lab, proxy):
    node = await knowing_leader(lab, proxy.url)
    proxy.refuse()
    proxy.heal()
    await node.client.get_assoc_count(1, 1)  # By now the loop has seen every connection end.
    assert (await node.submit([ADD]))[0].applied


async def test_no_write_is_decided_while_an_earlier_commit_may_still_arrive(lab, url):
    """A removal that found nothing would leave the fence as the late insert expects it."""
    node = await knowing_leader(lab, url)
    node.store.held_slots.unsettled.add(slot_of(ID))
    absent = EdgeWrite(EdgeAction.REMOVE, 1, ID, 9)
    assert (await node.submit([absent]))[0].code == REFUSED
    node.store.held_slots.unsettled.clear()
    assert not (await node.submit([absent]))[0].code


@pytest.mark.parametrize("has_inverse", [False, True])
@pytest.mark.parametrize("existing", [None, (1, 3, 3), (2, 3, 3)])
async def test_many_additions_come_right_whether_or_not_their_edges_are_new(
    lab, url, sql, has_inverse, existing
):
    node = await lab.node(db=url)
    if has_inverse:
        await asyncio.to_thread(Commands("--db", url), "type set 1 --inverse 2")
    if existing:
        await node.client.write_batch([EdgeWrite(EdgeAction.PUT, *existing, b"kept", hidden=True, rank=4)])
    writes = [EdgeWrite(EdgeAction.PUT, 1, number % 10, number) for number in range(100)]
    reply = await node.client.write_batch([*writes, writes[0]])
    assert all(result.applied for result in reply.edges)
    assert [each.count for each in await node.client.multi_get_count(1, range(10))] == [10] * 10
    edge = await node.client.get_edge(1, 3, 3)
    was_there = existing is not None and (has_inverse or existing[0] == 1)
    assert (edge.data, edge.rank) == ((b"kept", 4) if was_there else (b"", 0))
    assert sql("SELECT COUNT(*) FROM tao_edge WHERE assoc_type = 2 AND NOT hidden") == [(100 * has_inverse,)]
